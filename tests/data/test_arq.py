"""The link layer by itself, over frames and feedback that get lost, late and shuffled."""

import threading

import numpy as np
import pytest
from gnuradio.rice.data.backlog import Backlog
from gnuradio.rice.data.inbox import Inbox
from gnuradio.rice.data.outbox import MAX_TRIES, Outbox
from gnuradio.rice.data.pieces import Ack
from hypothesis import given
from hypothesis import strategies as st

SECONDS = 0.01  # Of a frame.
SEEDS, CHANCES = st.integers(0, 2**32), st.sampled_from([0, 0.1, 0.4])


class Link:
    def __init__(self, seed=0, resend=True, **backlog):
        self.rng, self.inbox, self.got = np.random.default_rng(seed), Inbox(), []
        self.frame, self.under_way = 0, []
        self.new_base_station(resend, **backlog)

    def new_base_station(self, resend=True, **backlog):
        self.outbox = Outbox(Backlog(**backlog))
        self.outbox.set_resend(resend)

    def offer(self, count, most=300, is_kept=False):
        packets = [self.rng.bytes(self.rng.integers(8, most)) for _ in range(count)]
        assert all(self.outbox.backlog.add(packet, is_kept=is_kept) for packet in packets)
        return packets

    def run(
        self, frames, loss=0.0, feedback_loss=0.0, latest=1, sizes=(14, 400), until_empty=False
    ):
        for _ in range(frames):
            self.frame += 1
            self.outbox.tick(SECONDS, 2 * sizes[1], False)
            for stream in range(self.rng.integers(1, 4)):
                block = self.outbox.block(size := self.rng.integers(*sizes), self.frame, stream)
                assert len(block) <= size
                if self.rng.random() >= loss:
                    self.got += self.inbox.add(block.ljust(size, b"\0"))
            ack = self.inbox.acknowledgement().packed()
            if self.rng.random() >= feedback_loss:
                self.under_way.append((self.frame + self.rng.integers(latest), self.frame, ack))
            for entry in [entry for entry in self.under_way if entry[0] <= self.frame]:
                self.under_way.remove(entry)
                self.outbox.acknowledge(Ack.of(entry[2]), entry[1])
            if until_empty and not self.outbox:
                return


@given(SEEDS, CHANCES, CHANCES, st.sampled_from([1, 3, 30]))
def test_packets_arrive_once_and_in_order(seed, loss, feedback_loss, latest):
    link = Link(seed)
    link.outbox.backlog.add(b"")
    sent = [b"", *link.offer(40), *link.offer(1, 9000)]
    link.run(3000, loss, feedback_loss, latest, until_empty=True)
    assert link.got == sent and link.outbox.sent == len(sent) and not link.outbox
    assert link.inbox.lost == link.outbox.lost == 0
    assert loss or feedback_loss or latest > 1 or not link.outbox.resent


def test_only_what_was_lost_is_sent_again():
    link = Link()
    link.offer(3000)
    link.run(400, loss=0.1, feedback_loss=0.1, latest=3, sizes=(400, 401))
    assert 0.07 < link.outbox.resent / 800 < 0.13


@given(SEEDS, CHANCES)
def test_without_resending_both_ends_count_the_losses(seed, loss):
    link = Link(seed, resend=False)
    link.run(1)
    sent = link.offer(60)
    link.run(3000, loss, until_empty=True)
    link.run(2)
    rest = iter(sent)
    assert all(packet in rest for packet in link.got) and not link.outbox.resent
    assert len(sent) - len(link.got) == link.inbox.lost == link.outbox.lost


@given(SEEDS, CHANCES, st.integers(1, 30))
def test_a_mobile_that_restarts_gets_all_that_the_last_had_not_given_out(seed, loss, frames):
    link = Link(seed)
    sent = link.offer(100)
    link.run(frames, loss)
    link.inbox = Inbox()
    link.run(3000, loss, latest=3, until_empty=True)
    assert link.got == sent


@given(SEEDS, CHANCES, st.integers(1, 30))
def test_a_base_station_that_restarts_takes_no_old_acknowledgement(seed, loss, frames):
    link = Link(seed)
    before = link.offer(100)
    link.run(frames, loss, latest=9)
    link.new_base_station()
    after = link.offer(50)
    link.run(3000, loss, latest=3, until_empty=True)
    rest = iter(before)
    assert link.got[-50:] == after and all(packet in rest for packet in link.got[:-50])


def test_numbers_wrap():
    link = Link(most_bytes=1 << 30)
    sent = link.offer(70_000, 10)
    link.run(9000, 0.1, 0.1, 3, sizes=(40, 100))
    link.run(9000, 0.1, 0.1, 3, sizes=(3000, 4000), until_empty=True)
    assert link.got == sent


@pytest.mark.parametrize("feedback_loss", [0, 1])
def test_packets_are_given_up_by_tries_or_by_delay_and_both_ends_count_them(feedback_loss):
    link = Link(max_delay=1.0 if feedback_loss else 99)
    link.run(1)
    link.offer(2)
    link.run(MAX_TRIES - 25, 1, feedback_loss)
    assert not link.outbox.lost
    link.run(100, 1, feedback_loss)
    later = link.offer(5)
    link.run(50)
    assert link.got == later and link.outbox.lost == link.inbox.lost == 2


def test_a_byte_stream_is_never_given_up():
    link = Link(max_delay=0.1)
    sent = link.offer(30, is_kept=True)
    link.run(300, 1)
    link.run(300, 1, 1)
    link.run(300)
    assert link.got == sent


def test_a_queue_is_bounded_by_its_bytes_and_counts_what_it_refuses():
    backlog = Backlog(10_000)
    assert [backlog.add(bytes(3000)) for _ in range(5)] == [True] * 3 + [False] * 2
    with pytest.raises(ValueError, match="split it"):
        backlog.add(bytes(65001))
    assert backlog.dropped == 3 and not backlog.add(bytes(3000), 0.01)
    threading.Timer(0.01, backlog.take).start()
    assert backlog.add(bytes(3000), None)
    threading.Timer(0.01, backlog.shut, [0.01]).start()
    assert not backlog.add(bytes(3000), None)


@pytest.mark.parametrize("size", [60, 400])
def test_an_overloaded_queue_holds_no_more_than_its_delay(size):
    link, offered = Link(max_delay=0.5), {}
    for frame in range(600):
        link.run(1, sizes=(size, size + 1))
        for copy in range(40):
            link.outbox.backlog.add(packet := f"{frame} {copy}".encode().ljust(50))
            offered[packet] = frame
    assert 0.35 < (600 - offered[link.got[-1]]) * SECONDS < 0.65


@given(st.lists(st.binary(max_size=60), max_size=20), st.sampled_from([1, 2]))
def test_blocks_of_junk_give_no_packet_and_stop_nothing(blocks, version):
    link = Link()
    assert not any(any(link.inbox.add(block, version)) for block in blocks)
    sent = link.offer(5)
    link.run(50)
    assert link.got == sent


def test_blocks_of_version_1_survive_losses_and_a_restart(rng):
    inbox, got, sent = Inbox(), [], [rng.bytes(90) for _ in range(60)]
    for packets in sent[:40], sent[40:]:
        outbox = Outbox(Backlog())
        outbox.set_resend(False)
        for packet in packets:
            outbox.backlog.add(packet)
        blocks = [outbox.bare_block(206) for _ in range(20)]
        got += [packet for block in blocks[:5] + blocks[6:] for packet in inbox.add(block, 1)]
    rest = iter(sent)
    assert all(packet in rest for packet in got) and len(got) + inbox.lost == 60 > len(got) > 52
