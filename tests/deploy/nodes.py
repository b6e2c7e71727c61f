"""Usage, on the head: nodes.py HEAD_ADDRESS [ADDRESS,NET,UTS,MNT]... Starts a Ray cluster, and prints "ready".

Each worker is given by its address and by open descriptors of its host's namespaces. The tests keep Ray's variable for
staying on one machine, under which `ray start --address` refuses to add a node. So the nodes come from Ray's own
helper for tests.
"""

import ctypes
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

from ray.cluster_utils import Cluster

CLONE_FS = 0x200
SMALL = {"object_store_memory": 100 * 2**20}


def add_worker(cluster, address, *namespaces):
    """Move this thread to a host, so that the node's processes start there."""
    libc = ctypes.CDLL(None)
    assert libc.unshare(CLONE_FS) == 0
    for descriptor in namespaces:
        assert libc.setns(int(descriptor), 0) == 0
    os.chdir("/tmp/work")
    cluster.add_node(node_ip_address=address, num_cpus=1, **SMALL)


def main(head, *workers):
    cluster = Cluster(shutdown_at_exit=False)
    dashboard = {"include_dashboard": True, "dashboard_host": head, "dashboard_port": 8265}
    cluster.add_node(node_ip_address=head, num_cpus=0, dashboard_agent_listen_port=52365, **dashboard, **SMALL)
    threads = [ThreadPoolExecutor(1) for _ in workers]  # kept, since a node ends with the thread that started it
    for thread, worker in zip(threads, workers, strict=True):
        thread.submit(add_worker, cluster, *worker.split(",")).result()
    print("ready", flush=True)
    signal.pause()


if __name__ == "__main__":
    main(*sys.argv[1:])
