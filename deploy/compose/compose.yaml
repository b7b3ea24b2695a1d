# A scheduler and two workers on one machine. They share ./data, which holds incoming/ and gets the stores.
#
#   mkdir -p data/incoming && export MNAR_USER="$(id -u):$(id -g)"
#   docker compose run --rm job
name: mnar

x-container: &container
  image: mnar-dask
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  user: ${MNAR_USER:-10001:10001}
  working_dir: /tmp
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./data:/data
    - ./job.toml:/etc/mnar/job.toml:ro
    - /tmp # A volume for each container, since workers spill to disk.

services:
  # Whoever reaches a scheduler can run code on it, so no port is published.
  scheduler:
    <<: *container
    command: [dask, scheduler, --host, scheduler, --dashboard-address, "127.0.0.1:8787"]
    restart: unless-stopped

  worker:
    <<: *container
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 3GB, --no-dashboard]
    restart: unless-stopped
    depends_on: [scheduler]
    deploy:
      replicas: 2

  job:
    <<: *container
    command: [mnar, run, /etc/mnar/job.toml]
    profiles: [job]
    depends_on: [worker]
