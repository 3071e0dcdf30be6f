# Deployments for a work pool named tfpipe, whose workers have tfpipe installed. docs/guides/deployment.md explains it.
#   TFPIPE_FOLDER      holds study.toml and inbox/, as the workers see it; results go to its out/
#   TFPIPE_SCHEDULER   a Dask scheduler's address; if unset, each run starts local workers
name: tfpipe

# There is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $TFPIPE_FOLDER }}"

definitions:
  common: &common
    work_pool: {name: tfpipe}
    # The flows take turns by themselves. A limit of Prefect's would stay taken after a crash.
    concurrency_limit: null
  study: &study
    study: "{{ $TFPIPE_FOLDER }}/study.toml"
    options:
      out: "{{ $TFPIPE_FOLDER }}/out/study"
      scheduler: "{{ $TFPIPE_SCHEDULER }}"

deployments:
  - <<: *common
    name: nightly
    entrypoint: tfpipe_flows.studies.ingest
    parameters: *study
    schedules: [{cron: "0 2 * * 1-6", timezone: UTC}]

  # A comparison ingests first, so it takes the place of that night's ingestion.
  - <<: *common
    name: weekly
    entrypoint: tfpipe_flows.studies.run
    parameters: *study
    schedules: [{cron: "0 2 * * 0", timezone: UTC}]

  - <<: *common
    name: hourly
    entrypoint: tfpipe_flows.studies.predict
    parameters:
      model: "{{ $TFPIPE_FOLDER }}/out/study/model.tfpipe"
      paths: ["{{ $TFPIPE_FOLDER }}/inbox"]
      options:
        out: "{{ $TFPIPE_FOLDER }}/out/scores.csv"
        scheduler: "{{ $TFPIPE_SCHEDULER }}"
    schedules: [{cron: "30 * * * *", timezone: UTC}]
