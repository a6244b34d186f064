# Stand-ins for images that would come from a registry, so that the tests need none. roots.sh makes the context.
FROM scratch AS slim
ADD debian.tar /
COPY node/bin /usr/local/bin
ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin

FROM scratch AS full
ADD debian.tar /
COPY node /usr/local
COPY npm /usr/local/lib/node_modules/npm
ENV PATH=/usr/lib/ccache:/usr/local/bin:/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive
RUN apt-get update -qq && apt-get install -qq ccache g++ make python3 && apt-get clean && rm -r /var/lib/apt/lists \
  && ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm
# Optimised, SQLite takes minutes to compile.
ENV CFLAGS=-O0 CXXFLAGS=-O0 CCACHE_NOHASHDIR=1 NODE_EXTRA_CA_CERTS=/etc/ssl/certs/ca-certificates.crt

FROM scratch AS postgres
ADD debian.tar /
ENV PATH=/usr/lib/postgresql/15/bin:/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive
# The user has the ID that it has in the official image. LLVM, which is only for compiling queries, would double the size.
# The policy keeps the package from starting a server.
RUN printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d && chmod +x /usr/sbin/policy-rc.d \
  && useradd --system --uid 999 --user-group postgres \
  && mkdir /etc/postgresql-common && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf \
  && apt-get update -qq && apt-get install -qq -o Dpkg::Options::=--force-confold postgresql-15 && apt-get clean \
  && rm -r /var/lib/apt/lists /usr/lib/*/libLLVM* /usr/lib/*/libz3* /usr/lib/postgresql/15/lib/llvmjit*

FROM scratch AS root
ADD debian.tar /
ENV PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive
RUN printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d && chmod +x /usr/sbin/policy-rc.d \
  && apt-get update -qq && apt-get install -qq catatonit conntrack containerd containernetworking-plugins dnsmasq-base \
  iproute2 iptables openssl procps runc socat && apt-get clean && rm -r /var/lib/apt/lists \
  && tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id

FROM scratch AS pause
COPY catatonit /pause
ENTRYPOINT ["/pause", "-P"]
