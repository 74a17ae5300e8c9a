from django_fieldspace.models import LastModifiedMixin


class Notice(LastModifiedMixin):
    pass
