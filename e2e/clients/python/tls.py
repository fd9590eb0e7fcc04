"""redis-py over TLS: counts on two masters, through old and new connections, until told to stop.

It checks the servers' names and never retries, so any failed request or handshake ends it.
"""

import sys
from itertools import count

from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

from client import expect


def connect(port: int, files: str) -> RedisCluster:
    return RedisCluster(
        host="LocalHost",
        port=port,
        ssl=True,
        ssl_ca_certs=f"{files}/ca.crt",
        ssl_certfile=f"{files}/tls.crt",
        ssl_keyfile=f"{files}/tls.key",
        ssl_check_hostname=True,
        retry=Retry(NoBackoff(), 0),
    )


def main() -> None:
    port, files = int(sys.argv[1]), sys.argv[2]
    lasting = connect(port, files)
    for turn in count(1):
        with connect(port, files) as fresh:
            for tag in "{a}", "{b}":
                expect(lasting.incr(f"{tag}lasting"), turn)
                expect(fresh.incr(f"{tag}fresh"), turn)
        if lasting.exists("{a}stop"):
            return


if __name__ == "__main__":
    main()
