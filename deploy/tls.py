"""Make a certificate for one Dask cluster, and the configuration that requires it.

    python deploy/tls.py FOLDER
    export DASK_CONFIG=FOLDER/dask.yaml      # for the scheduler, the workers and tfpipe

The certificate is its own authority, and serves every role for a year. Whoever has the key can run code on
the cluster, and nobody else can connect.
"""

import os
from argparse import ArgumentParser
from pathlib import Path

import yaml
from distributed import Security


def write_credentials(folder: Path) -> Path:
    """Returns the configuration file. Fails if the folder exists: a cluster may be using its key."""
    folder = folder.absolute()
    folder.mkdir(mode=0o700, parents=True)
    made, cert, key = Security.temporary(), folder / "cluster.pem", folder / "cluster.key"
    cert.write_text(made.tls_ca_file)
    key.touch(mode=0o600)
    key.write_text(made.tls_client_key)
    roles = {role: {"cert": str(cert), "key": str(key)} for role in ("scheduler", "worker", "client")}
    comm = {"default-scheme": "tls", "require-encryption": True, "tls": {"ca-file": str(cert), **roles}}
    (folder / "dask.yaml").write_text(yaml.safe_dump({"distributed": {"comm": comm}}))
    return folder / "dask.yaml"


if __name__ == "__main__":
    parser = ArgumentParser(description="Make a certificate for one Dask cluster.")
    parser.add_argument("folder", type=Path, help="a new folder that every node sees at the same path")
    if os.path.exists(folder := parser.parse_args().folder):
        parser.error(f"{folder} exists. Give a new folder.")
    print(f"export DASK_CONFIG={write_credentials(folder)}")
