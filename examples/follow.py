"""Checks one membership, and then follows the segment's deltas.

From the repository's root:

    pip install grpcio-tools
    python -m grpc_tools.protoc -I proto --python_out=examples --pyi_out=examples \\
        --grpc_python_out=examples proto/segmentd/v1/*.proto
    python examples/follow.py Enterprise c0001
"""

import os
import sys
import time
from collections.abc import Iterator

import grpc
from segmentd.v1.membership_pb2 import Delta
from segmentd.v1.membership_service_pb2 import CheckRequest, WatchRequest, WatchResponse
from segmentd.v1.membership_service_pb2_grpc import MembershipServiceStub

WORKSPACE = "default"
TOKEN = os.environ.get("SEGMENTD_TOKEN")
METADATA = [("authorization", f"Bearer {TOKEN}")] if TOKEN else []


def connect(url: str) -> grpc.Channel:
    if url.startswith("https://"):
        return grpc.secure_channel(url.removeprefix("https://"), grpc.ssl_channel_credentials())
    return grpc.insecure_channel(url.removeprefix("http://"))


def watch(memberships: MembershipServiceStub, segment: str) -> Iterator[WatchResponse]:
    """Resumes after a break with the last token, so it misses and repeats nothing."""
    request = WatchRequest(workspace=WORKSPACE, segments=[segment])
    while True:
        try:
            for message in memberships.Watch(request, metadata=METADATA):
                request.resume_token = message.resume_token
                # Unlike its name, a segment's id cannot change.
                request.segments[:] = message.watched_segment_ids or list(request.segments)
                yield message
            return
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAVAILABLE or not request.resume_token:
                raise
            time.sleep(1)


def main(segment: str, contact_id: str) -> None:
    url = os.environ.get("SEGMENTD_URL", "http://127.0.0.1:7433")
    memberships = MembershipServiceStub(connect(url))

    # The watch comes first, so that no change can fall between it and the check.
    messages = watch(memberships, segment)
    start = next(messages)

    request = CheckRequest(
        workspace=WORKSPACE,
        segment=segment,
        contact_id=contact_id,
        at_least_revision=start.revision,
    )
    is_member = memberships.Check(request, metadata=METADATA).is_member
    print(contact_id, "is", "a member" if is_member else "not a member", flush=True)

    # This ends when the segment is deleted.
    for message in messages:
        for delta in message.deltas:
            verb = "entered" if delta.change == Delta.CHANGE_ENTER else "left"
            print(delta.contact_id, verb, flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: follow.py SEGMENT CONTACT")
    main(*sys.argv[1:])
