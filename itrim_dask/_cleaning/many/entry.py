"""The ways into jobs with many fits. Each loads its code on first use, so other jobs do not pay for it."""

from typing import Any

from ..job import Job
from ..request import Request
from .choice import DESCRIPTION


def many_request(*parts: Any) -> Request:
    from . import request

    return request.many_request(*parts)


def is_many_request(request: Request) -> bool:
    return hasattr(request.estimator, DESCRIPTION)


def job_class(request: Request) -> type[Job]:
    if not is_many_request(request):
        return Job
    if request.estimator["along"] is None:
        from .group_job import GroupJob

        return GroupJob
    from .cube_job import CubeJob

    return CubeJob
