from tools.public_surface import released, surface


def test_nothing_released_has_been_withdrawn():
    assert released() - surface() == set()


def test_everything_offered_is_on_the_released_list():
    assert surface() - released() == set(), "run `make reference` once the names are final"
