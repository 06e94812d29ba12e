# Three nodes with roles, TLS and a cluster key. Run image.sh and secrets.sh first.
# Node nN has its client port at 127.0.0.1:1205N and its web view at https://127.0.0.1:805N.
x-node: &node
  image: ${KVD_IMAGE:-kvd}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a node that is down must not be looked up outside Docker.
  dns: [127.0.0.1]
  dns_search: ["."]
  secrets: [cluster.key, roles.json, tls.crt, tls.key, ca.crt]
  environment:
    KVD_CLUSTER: n1=n1,n2=n2,n3=n3
    KVD_CLUSTER_KEY_FILE: /run/secrets/cluster.key
    KVD_AUTH_FILE: /run/secrets/roles.json
    KVD_TLS_CERT: /run/secrets/tls.crt
    KVD_TLS_KEY: /run/secrets/tls.key
    KVD_TLS_CA: /run/secrets/ca.crt # for the health check

services:
  n1:
    <<: *node
    command: serve --id n1
    volumes: ["n1:/data"]
    ports: ["${KVD_PUBLISH:-127.0.0.1}:12051:12050", "${KVD_PUBLISH:-127.0.0.1}:8051:8049"]
  n2:
    <<: *node
    command: serve --id n2
    volumes: ["n2:/data"]
    ports: ["${KVD_PUBLISH:-127.0.0.1}:12052:12050", "${KVD_PUBLISH:-127.0.0.1}:8052:8049"]
  n3:
    <<: *node
    command: serve --id n3
    volumes: ["n3:/data"]
    ports: ["${KVD_PUBLISH:-127.0.0.1}:12053:12050", "${KVD_PUBLISH:-127.0.0.1}:8053:8049"]

volumes:
  n1:
  n2:
  n3:

secrets:
  cluster.key: {file: secrets/cluster.key}
  roles.json: {file: secrets/roles.json}
  tls.crt: {file: secrets/tls.crt}
  tls.key: {file: secrets/tls.key}
  ca.crt: {file: secrets/ca.crt}
