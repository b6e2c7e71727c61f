"""S3 through a real client and server: its outages, and the lease by which one run holds a folder."""

import errno
import io
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from hbf import HbfError, InputError
from pipeline.jobs.context import Context
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage import store
from pipeline.storage.errors import OutageError, OutsideError, StorageError, TakenOverError
from pipeline.storage.folder import Folder
from pipeline.storage.lock import hold, is_held
from pipeline.storage.outage import chosen_patience, outages
from pipeline.storage.store import LOCK, Store
from tests.pipeline.support import PATIENCE, tiny_study, wait_for, work_inline

pytestmark = pytest.mark.slow


class Server:
    """moto on loopback. `before(request)` may wait, or return a status to answer with in its place."""

    def __init__(self):
        self.before = lambda request: None
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._one_at_a_time = threading.Lock()  # S3's conditions are atomic, and moto's are not

    def __call__(self, request, respond):
        request["wsgi.input"] = io.BytesIO(request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0)))
        if status := self.before(request):
            respond(status, [("Content-Length", "0")])
            return []
        with self._one_at_a_time:
            return list(self._moto(request, respond))


@pytest.fixture
def server(monkeypatch, tmp_path):
    server = Server()
    http = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=http.serve_forever, args=[0.01]).start()
    (tmp_path / "config").write_text("[default]\nregion = eu-west-3\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{http.port}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "test")
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pipeline.storage.lock.BEAT_SECONDS", 0.3)
    monkeypatch.setattr("pipeline.storage.outage.RETRY_SECONDS", 0.01)
    monkeypatch.setattr("pipeline.storage.outage.QUICK_RETRY_SECONDS", 0.01)
    store._s3.cache_clear()
    bucket = {"Bucket": f"bucket-{http.port}", "CreateBucketConfiguration": {"LocationConstraint": "eu-west-3"}}
    store._s3().client.create_bucket(**bucket)
    server.folder = Store(f"s3://{bucket['Bucket']}/a study")
    yield server
    http.shutdown()
    store._s3.cache_clear()


def test_s3_and_a_disk_answer_alike(server, tmp_path):
    for folder in (server.folder, Store.at(tmp_path / "new")):
        assert (folder.read("a"), folder.size("a"), folder.names(), folder.delete("a")) == (None, None, [], None)
        for name in ("a", "é +%20/b", ".hidden"):
            folder.write(name, b"four")
        assert (folder.read("é +%20/b"), folder.size("a"), folder.names()) == (b"four", 4, ["a", "é +%20"])
        folder.swap("a", b"other", b"lost")
        folder.swap("a", None, b"lost")
        assert folder.read("a") == b"four"
        folder.swap("a", b"four", b"won")
        assert folder.read("a") == b"won"
        with pytest.raises(OutsideError):
            folder.write("../a", b"")
        folder.delete("a")
        assert folder.names() == ["é +%20"]
    assert store._s3().client.meta.region_name == "eu-west-3"
    with pytest.raises(HbfError, match="cannot read"):
        Store.at(tmp_path.parent).read(tmp_path.name)
    with pytest.raises(HbfError, match="NoSuchBucket"):
        Store("s3://missing").read("a")


def test_an_outage_is_waited_out_and_told_once_however_many_requests_meet_it(server):
    told, refused = [], []

    def refuse(request):
        refused.append(request["PATH_INFO"][-1])
        return "503 Slow Down"

    server.before = refuse
    with outages.waited_out(PATIENCE, told.append), ThreadPoolExecutor() as threads:
        writes = [threads.submit(server.folder.write, name, b"kept") for name in "abc"]
        wait_for(lambda: all(refused.count(name) > 5 for name in "abc"))
        server.before = lambda request: None
        assert [write.result() for write in writes] == [None] * 3
    assert [sentence.partition(",")[0] for sentence in told] == ["Storage does not answer", "Storage is back"]
    assert server.folder.names() == ["a", "b", "c"]


def test_a_refusal_is_not_waited_for_nor_is_an_outage_outside_a_run(server, monkeypatch):
    server.before = lambda request: "503 Slow Down"
    with pytest.raises(OutageError, match="cannot read s3://"):
        server.folder.read("a")
    server.before = lambda request: "403 Forbidden"
    with outages.waited_out(PATIENCE, pytest.fail), pytest.raises(StorageError, match="403"):
        server.folder.read("a")
    monkeypatch.setenv("HBF_STORAGE_WAIT_SECONDS", "an hour")
    with pytest.raises(InputError, match="HBF_STORAGE_WAIT_SECONDS"):
        chosen_patience()


def test_storage_that_stays_away_stops_the_run_and_fails_no_job(server, tmp_path):
    folder = Folder(server.folder)
    scheduler = Scheduler(tiny_study(tmp_path), folder)
    scheduler.start()
    server.before = lambda request: "503 Slow Down" if "/checkpoints/" in request["PATH_INFO"] else None
    with outages.waited_out(0.2, print), pytest.raises(OutageError, match="run the same command once it is back"):
        work_inline(scheduler, Context(folder.store, Store.at(tmp_path), torch.device("cpu")))
    assert (scheduler.statuses, (folder.store / "records").names()) == ({}, [])


def has_condition(request):
    return "HTTP_IF_MATCH" in request or "HTTP_IF_NONE_MATCH" in request


def like_ceph(request):
    """It is reported to match a tag only without its quotes."""
    return "412 Precondition Failed" if '"' in request.get("HTTP_IF_MATCH", "") else None


SERVERS = {
    "Ceph": like_ceph,
    "a strict server": lambda request: None if '"' in request.get("HTTP_IF_MATCH", '"') else "400 Bad Request",
    "a server that refuses conditions": lambda request: "400 Bad Request" if has_condition(request) else None,
}


@pytest.mark.parametrize("name", SERVERS)
def test_other_servers_renew_a_lease_and_let_the_next_run_have_the_folder(server, name):
    server.before = SERVERS[name]
    for _ in range(2):
        with hold(server.folder) as held:
            wait_for(lambda: server.folder.read(LOCK).startswith(f"{held.holder} ".encode()))
        assert server.folder.read(LOCK) == b""


@pytest.mark.parametrize("place", ["S3", "S3 without conditions", "a mount without flock"])
def test_a_lease_takes_one_run_at_a_time_and_outlives_a_killed_one(server, monkeypatch, tmp_path, place):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    if place == "S3 without conditions":
        server.before = lambda request: "501 Not Implemented" if has_condition(request) else None
    folder = server.folder if "S3" in place else Store.at(tmp_path)
    folder.write(LOCK, b"left by a killed run")
    with hold(folder) as held:
        monkeypatch.setattr("pipeline.storage.lock.MISSED_BEATS", 100)  # a live one is seen at its first beat
        with pytest.raises(InputError, match="another run"), hold(folder):
            pass
        held.write("a", b"")
    assert not is_held(folder)


@pytest.mark.parametrize("lease", [None, b"left by a killed run"])
def test_of_runs_that_start_together_one_holds_the_folder_however_late_the_others_writes_land(server, lease):
    if lease:
        server.folder.write(LOCK, lease)
    together, taken, ended = threading.Barrier(3), threading.Event(), threading.Barrier(3)

    def delay_all_but_one(request):
        if request["REQUEST_METHOD"] == "PUT" and together.wait(PATIENCE):
            taken.wait(PATIENCE)
        elif request["REQUEST_METHOD"] == "PUT":
            server.before = lambda request: None

    def run(_):
        try:
            with hold(server.folder):
                taken.set()
                ended.wait(PATIENCE)
                return "held"
        except InputError:
            ended.wait(PATIENCE)
            return "refused"

    server.before = delay_all_but_one
    with ThreadPoolExecutor() as threads:
        assert sorted(threads.map(run, range(3))) == ["held", "refused", "refused"]


def test_a_holder_whose_writes_stall_loses_the_folder_and_cannot_take_it_back(server):
    stalled, resumed, landed = threading.Event(), threading.Event(), threading.Event()

    def stall_one_beat(request):
        if request["REQUEST_METHOD"] == "PUT" and not stalled.is_set():
            stalled.set()
            resumed.wait(PATIENCE)
            landed.set()

    with hold(server.folder) as first:
        server.before = stall_one_beat
        stalled.wait(PATIENCE)
        with hold(server.folder) as second:
            resumed.set()
            landed.wait(PATIENCE)
            beats = set()
            wait_for(lambda: beats.add(server.folder.read(LOCK)) or len(beats) > 2)
            assert {beat.split()[0].decode() for beat in beats} == {second.holder}
            second.write("a", b"second")
            for change in (lambda: first.write("a", b"first"), lambda: first.delete("a")):
                with pytest.raises(TakenOverError, match="another run took over"):
                    change()
    assert server.folder.read("a") == b"second"
