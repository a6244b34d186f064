# Stand-ins for images that would come from a registry, so that the tests need none. roots.sh makes the context.
FROM scratch AS debian
ADD debian.tar /
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

FROM debian AS apt
ENV DEBIAN_FRONTEND=noninteractive
RUN printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d && chmod +x /usr/sbin/policy-rc.d && apt-get update -qq

FROM debian AS slim
COPY node/bin /usr/local/bin

FROM apt AS full
RUN apt-get install -qq --no-install-recommends ccache g++ make python3 >/dev/null
COPY node /usr/local
COPY npm /usr/local/lib/node_modules/npm
RUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm
ENV PATH=/usr/lib/ccache:$PATH CCACHE_NOHASHDIR=1 NODE_EXTRA_CA_CERTS=/etc/ssl/certs/ca-certificates.crt

FROM apt AS postgres
# The user has the ID that it has in the official image.
RUN useradd --system --uid 999 --user-group postgres \
  && mkdir /etc/postgresql-common && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf \
  && apt-get install -qq --no-install-recommends -o Dpkg::Options::=--force-confold postgresql-15 >/dev/null \
  && rm /usr/lib/*/libLLVM* /usr/lib/*/libz3* /usr/lib/postgresql/15/lib/llvmjit*
ENV PATH=/usr/lib/postgresql/15/bin:$PATH

FROM apt AS root
RUN apt-get install -qq --no-install-recommends catatonit conntrack containerd containernetworking-plugins \
  dnsmasq-base iproute2 iptables libcap2-bin openssl procps runc socat >/dev/null \
  && tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id

FROM scratch AS pause
COPY --from=root /usr/bin/catatonit /pause
ENTRYPOINT ["/pause", "-P"]
