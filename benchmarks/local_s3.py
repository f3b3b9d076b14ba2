"""An S3 server on loopback, in a process of its own, that answers each request after a delay."""

from __future__ import annotations

import logging
import multiprocessing
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager


def _serve(delay: float, ports: multiprocessing.Queue) -> None:
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    application = DomainDispatcherApplication(create_backend_app)

    def delayed(*request: object) -> object:
        time.sleep(delay)
        return application(*request)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, delayed, threaded=True)
    ports.put(server.server_port)
    server.serve_forever()


@contextmanager
def local_bucket(delay: float = 0.0) -> Iterator[str]:
    """Its URL. This process and its children find the server through the environment."""
    processes = multiprocessing.get_context("spawn")
    ports = processes.Queue()
    server = processes.Process(target=_serve, args=(delay, ports), daemon=True)
    server.start()
    try:
        os.environ |= {"AWS_ACCESS_KEY_ID": "none", "AWS_SECRET_ACCESS_KEY": "none"}
        os.environ |= {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{ports.get(timeout=60)}",
        }
        import s3fs

        s3fs.S3FileSystem().mkdir("runs", region_name="eu-west-1")
        yield "s3://runs"
    finally:
        server.kill()
