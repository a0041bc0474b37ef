# The full image has a C compiler, so the path of a call is compiled.
FROM python:3.13 AS build
COPY pyproject.toml setup.py README.md LICENSE /src/
COPY config /src/config
COPY filters /src/filters
COPY proxy /src/proxy
RUN python -m venv /opt/matchgate && /opt/matchgate/bin/pip install --no-cache-dir /src

FROM python:3.13-slim
COPY --from=build /opt/matchgate /opt/matchgate
ENV PATH=/opt/matchgate/bin:$PATH
USER 65532:65532
EXPOSE 10000 9901
ENTRYPOINT ["matchgate"]
CMD ["run", "-c", "/etc/matchgate/proxy.yaml", "--watch"]
