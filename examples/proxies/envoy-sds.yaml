# Envoy ends TLS for a service in any language on port 3000, with certificates that `keybound agent` streams to it,
# and asks `keybound authz` about each request. Where it runs it needs their sockets, agent.sock and authz.sock.
# Envoy does not use SDS without a node, though the agent does not read it.
node: { id: payments, cluster: payments }
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 9443 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: service
                use_remote_address: true
                # So that the route, and with it the scopes, is chosen by the path that the service will see.
                normalize_path: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ['*']
                      # Each route names the scopes that it needs, with spaces between. One that does not is refused.
                      # The last is the strictest, so no other spelling of a path gets it a weaker rule.
                      routes:
                        - match: { path: /healthz }
                          route: { cluster: service }
                          typed_per_filter_config:
                            keybound:
                              '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: { path: /balance }
                          route: { cluster: service }
                          typed_per_filter_config:
                            keybound:
                              '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                context_extensions: { scopes: payments.read }
                        - match: { prefix: / }
                          route: { cluster: service }
                          typed_per_filter_config:
                            keybound:
                              '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                context_extensions: { scopes: payments.read payments.charge }
                http_filters:
                  # `keybound authz` removes a caller's own Keybound-* headers. This does so on public routes too.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove_on_match:
                              key_matcher:
                                safe_regex: { regex: 'keybound[^a-z0-9].*' }
                  - name: keybound
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      grpc_service:
                        envoy_grpc: { cluster_name: authz }
                        timeout: 10s
                      include_peer_certificate: true
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                  - name: envoy.filters.http.router
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
          transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              require_client_certificate: true
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificate_sds_secret_configs:
                  - name: default
                    sds_config: &agent
                      resource_api_version: V3
                      api_config_source:
                        api_type: GRPC
                        transport_api_version: V3
                        grpc_services:
                          - envoy_grpc: { cluster_name: agent }
                # This trust domain and the federated ones, each with its own roots. To admit DPoP clients, which have
                # no certificate, take ROOTCA and do not require one.
                validation_context_sds_secret_config:
                  name: ALL
                  sds_config: *agent
  clusters:
    - name: agent
      load_assignment:
        cluster_name: agent
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { pipe: { path: agent.sock } } }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
    - name: authz
      load_assignment:
        cluster_name: authz
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { pipe: { path: authz.sock } } }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
    - name: service
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
