# The full image has a C compiler, so the path of a call is compiled.
FROM python:3.13 AS build
COPY pyproject.toml setup.py _matchgate.py README.md LICENSE /src/
COPY config /src/config
COPY filters /src/filters
COPY proxy /src/proxy
RUN python -m venv /opt/matchgate && /opt/matchgate/bin/pip install --no-cache-dir /src

FROM python:3.13-slim AS installed
COPY --from=build /opt/matchgate /opt/matchgate
ENV PATH=/opt/matchgate/bin:$PATH
# Pod specs name `envoy` as the command, or as the first argument.
RUN printf '%s\n' '#!/bin/sh' '[ "$1" = envoy ] && shift' 'exec /opt/matchgate/bin/matchgate envoy "$@"' \
    > /usr/local/bin/envoy && chmod 755 /usr/local/bin/envoy
USER 65532:65532
EXPOSE 10000 9901

# `--target envoy` also starts as Envoy's image does.
FROM installed AS envoy
ENTRYPOINT ["envoy"]
CMD ["-c", "/etc/envoy/envoy.yaml"]

FROM installed
ENTRYPOINT ["matchgate"]
CMD ["run", "-c", "/etc/matchgate/proxy.yaml", "--watch"]
