import itertools

from tests.system.soak import Soak


def test_a_few_rounds_account_for_every_packet(network):
    soak = Soak(network)
    *_, last = rounds = list(itertools.islice(soak, 4))
    assert [each.counted + each.dropped for each in rounds] == [each.sent for each in rounds]
    assert min(last.dropped, last.checkpoints) > 0
    assert soak.stored_packets() == last.counted
