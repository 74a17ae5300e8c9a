from django_fieldspace.conf import DEFAULTS, get_settings


def test_settings_follow_a_new_dict_and_an_edit_in_place(settings):
    settings.FIELDSPACE = {"PAGE_SIZE": 3}
    assert get_settings().PAGE_SIZE == 3
    settings.FIELDSPACE = {"PAGE_SIZE": 4}
    assert get_settings().PAGE_SIZE == 4
    settings.FIELDSPACE["PAGE_SIZE"] = 5
    assert get_settings().PAGE_SIZE == 5
    settings.FIELDSPACE = {}
    settings.FIELDSPACE.clear()  # Of what FAST_PATHS=off adds.
    assert get_settings() == DEFAULTS
