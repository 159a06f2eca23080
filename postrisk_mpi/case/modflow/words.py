"""What a case does about a word of the model's files that postrisk does not know, and the program accepts."""

import logging
from collections.abc import Collection

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow.project import Project


def require_known(project: Project, accepted: Collection[str]) -> None:
    """Raise InputError for an unknown word that could change the answer, and warn about any other.

    The program applies every word in every run. So a word can mislead postrisk only where postrisk reads the
    file itself: it may overrule an input that the case changes, or alter the grid, the time or the initial
    values. The user can vouch for a word by listing it as `accepted`.
    """
    changed = {target.origin for target in project.uncertain.base}
    vouched = {word.upper() for word in accepted}
    remarks = [*project.flow.remarks, *(project.transport.remarks if project.transport else [])]
    for remark in dict.fromkeys(remarks):
        if remark.in_twin or remark.word in vouched:
            continue
        unknown = f"{remark.origin}, line {remark.line}: postrisk does not know {remark.word}."
        remedy = f'add accept = ["{remark.word}"] to [model]'
        if remark.origin in changed or remark.frames_model:
            danger = "alter the grid, the time or the initial values"
            if remark.origin in changed:
                danger = "overrule an input that the case changes in this file"
            raise InputError(
                f"{unknown} It could {danger}. Correct or delete it; or, if it does not, {remedy}."
            )
        logging.getLogger("postrisk").warning(
            f"{unknown} The program gets it as it stands, and a twin leaves it out. If it is right, {remedy}."
        )
