# Build with image.sh, which puts a static kvd and an empty data/ in the context.
FROM scratch
COPY kvd /kvd
# A new volume takes its owner from this directory.
COPY --chown=65532:65532 data /data
USER 65532:65532
# Listening on every interface, a node starts only with roles and a cluster key, or --insecure.
ENV PATH=/ KVD_DATA=/data KVD_HOST=0.0.0.0
VOLUME /data
EXPOSE 8046 8047 8048 8049 12050
# With TLS, set KVD_TLS_CA, and KVD_HTTP if the certificate does not name 127.0.0.1.
# The address keeps the check on this node, whichever nodes KVD_ADDR names.
HEALTHCHECK --interval=5s --timeout=8s --start-period=30s --retries=3 \
    CMD ["/kvd", "health", "--addr", "127.0.0.1:8049"]
ENTRYPOINT ["/kvd"]
CMD ["serve"]
