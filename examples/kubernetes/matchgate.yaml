# Matchgate in front of the headless Service "orders". Editing the ConfigMap swaps the config in place.
apiVersion: v1
kind: ConfigMap
metadata:
  name: matchgate
data:
  proxy.yaml: |
    # The probes need the pod's address. Keep this port out of the Service.
    admin:
      address: {socket_address: {address: 0.0.0.0, port_value: 9901}}
    static_resources:
      listeners:
      - name: main
        address: {socket_address: {address: 0.0.0.0, port_value: 10000}}
        filter_chains:
        - filters:
          - name: http
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
              stat_prefix: main
              access_log:
              - typed_config:
                  "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
              route_config:
                virtual_hosts:
                - name: all
                  domains: ["*"]
                  routes:
                  - match: {prefix: /}
                    route: {cluster: orders, timeout: 0s}
              http_filters:
              - name: router
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
      clusters:
      - name: orders
        type: STRICT_DNS
        lb_policy: LEAST_REQUEST
        http2_protocol_options: {}
        load_assignment:
          cluster_name: orders
          endpoints:
          - lb_endpoints:
            - endpoint: {address: {socket_address: {address: orders, port_value: 50051}}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: matchgate
spec:
  replicas: 2
  selector:
    matchLabels: {app: matchgate}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: matchgate}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9901"
        prometheus.io/path: /stats/prometheus
    spec:
      # Longer than the preStop pause, the drain and the five seconds that exiting may take.
      terminationGracePeriodSeconds: 40
      containers:
      - name: matchgate
        image: matchgate:0.2.0  # built from the Dockerfile
        args: [run, -c, /etc/matchgate/proxy.yaml, --watch, --concurrency, "2", --drain-time, "25"]
        ports:
        - {name: grpc, containerPort: 10000}
        - {name: admin, containerPort: 9901}
        startupProbe:
          httpGet: {path: /ready, port: admin}
          periodSeconds: 1
          failureThreshold: 60
        readinessProbe:
          httpGet: {path: /ready, port: admin}
          periodSeconds: 2
        livenessProbe:
          tcpSocket: {port: admin}
          periodSeconds: 10
        lifecycle:
          # The listener closes at SIGTERM, so first give the Service time to stop sending new connections.
          preStop:
            exec: {command: [sleep, "5"]}
        resources:
          # Each worker may buffer 512 MiB for slow peers; see --max-buffered-mib.
          requests: {cpu: "2", memory: 512Mi}
          limits: {memory: 2Gi}
        securityContext:
          runAsNonRoot: true
          readOnlyRootFilesystem: true
          allowPrivilegeEscalation: false
          capabilities: {drop: [ALL]}
        volumeMounts:
        - {name: config, mountPath: /etc/matchgate, readOnly: true}
      volumes:
      - name: config
        configMap: {name: matchgate}
---
apiVersion: v1
kind: Service
metadata:
  name: matchgate
spec:
  selector: {app: matchgate}
  ports:
  - {name: grpc, port: 10000, targetPort: grpc, appProtocol: kubernetes.io/h2c}
