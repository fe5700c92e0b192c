from jaxtoss.plans.journal import SweepJournal

MEMBER = {
    "scene": "jasper",
    "case": 1,
    "shape": [4, 4, 3],
    "digest": "0123456789abcdef",
    "method": "rctv",
    "release": "0.1.0",
    "weights": {"tv": 0.03},
}


def finished(mpsnr, **facts):
    return MEMBER | facts | {"scores": {"mpsnr": mpsnr}, "status": 0, "steps": 5}


def test_a_users_function_never_answers_for_our_method_of_the_same_name(tmp_path):
    path, later = tmp_path / "journal.jsonl", MEMBER | {"release": "0.2.0"}
    journal = SweepJournal(path)
    journal.add([finished(20.0, source="feed")])
    assert journal.find(MEMBER, any_release=True) is None

    journal.add([finished(30.0), finished(21.0, source="beef")])
    resumed = SweepJournal(path)
    assert resumed.find(later, any_release=True)["scores"] == {"mpsnr": 30}
    assert resumed.find(later, any_release=False) is None
    assert resumed.find(MEMBER | {"source": "feed"}, any_release=False)["scores"] == {"mpsnr": 20}
