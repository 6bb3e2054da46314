# gcblock beside Bitcoin Core. docs/appliances.md explains it. Set these in the environment, or in .env beside this file:
#   BITCOIND_IMAGE  an image that you trust, with Core 29 or later as `bitcoind` on its PATH
#   BITCOIN_DIR     the node's data directory, with its bitcoin.conf
#   USER_ID         the ID of that directory's owner, if it is not 1000
name: gcblock

x-confined: &confined
  user: ${USER_ID:-1000}:${USER_ID:-1000}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-bitcoin-dir: &bitcoin-dir
  type: bind
  source: ${BITCOIN_DIR:?name the data directory of the node}
  target: /bitcoin
  # Else a mistyped path becomes an empty directory of root's.
  bind: {create_host_path: false}

services:
  bitcoind:
    <<: *confined
    image: ${BITCOIND_IMAGE:?name an image of Bitcoin Core}
    entrypoint: [bitcoind]
    # These win over bitcoin.conf. `prune` belongs there, where `gcblock doctor` looks for it.
    command:
      - -datadir=/bitcoin
      - -daemon=0
      - -server=1
      - -rest=1
      - -rpcbind=127.0.0.1
      - -rpcbind=172.29.83.2
      - -rpcallowip=172.29.83.3
    volumes: [*bitcoin-dir]
    networks:
      default: {ipv4_address: 172.29.83.2}
    # Core writes its cache out as it stops.
    stop_grace_period: 10m

  gcblock:
    <<: *confined
    build:
      context: ..
      dockerfile: packaging/Containerfile
      args:
        USER_ID: ${USER_ID:-1000}
    # Only an order: the sidecar serves its group while the node is down.
    depends_on: [bitcoind]
    # Variables rather than flags, so that `gcblock doctor` in the container sees them too.
    environment:
      GCBLOCK_BITCOIN_DATADIR: /bitcoin
      GCBLOCK_BITCOIN_RPC: http://172.29.83.2
      GCBLOCK_RPC_LISTEN: 0.0.0.0:8330
      GCBLOCK_PAGE_LISTEN: 0.0.0.0:8340
      # GCBLOCK_NAME: alice
      # GCBLOCK_EXTERNAL_ADDRESS: /dns/node.example.org/tcp/8338
    volumes:
      - data:/data
      # The whole directory, since Core replaces the cookie at each start, and a mount of the file would keep the old one.
      - {<<: *bitcoin-dir, read_only: true}
    networks:
      default: {ipv4_address: 172.29.83.3}
    ports:
      - 8338:8338 # other members
      - 127.0.0.1:8330:8330 # the gateway
      - 127.0.0.1:8340:8340 # the page, /metrics and /healthz
    stop_grace_period: 30s

volumes:
  data:

# Fixed addresses let the node admit the sidecar alone, and need no name lookups.
networks:
  default:
    ipam:
      config: [{subnet: 172.29.83.0/24}]
