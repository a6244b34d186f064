FROM node:24-bookworm AS build
# SQLite is compiled from the source that the lock file pins, so no binary is downloaded.
ENV npm_config_build_from_source=true
ENV npm_config_nodedir=/usr/local
WORKDIR /source
COPY . .
RUN npm run build
RUN npm prune --omit=dev --ignore-scripts --no-audit
RUN rm -r apps/*/src libs/*/src libs/testing node_modules/@keybound/testing \
  node_modules/better-sqlite3/deps node_modules/better-sqlite3/build/Release/obj*
# Nothing reads types, TypeScript sources or source maps when the programs run.
RUN rm -rf node_modules/@types && find apps libs examples/dist node_modules -type f \
  \( -name '*.ts' -o -name '*.[cm]ts' -o -name '*.map' -o -name '*.tsbuildinfo' \) -delete
RUN mkdir -p image/bin image/examples/dist \
  && mv LICENSE package.json apps libs node_modules proto image \
  && mv examples/dist/kubernetes image/examples/dist \
  && ln -s ../apps/cli/bin/keybound.js image/bin/keybound

FROM node:24-bookworm-slim
COPY --from=build /source/image /opt/keybound
ENV NODE_ENV=production
ENV PATH=/opt/keybound/bin:$PATH
USER 65532:65532
ENTRYPOINT ["keybound"]
