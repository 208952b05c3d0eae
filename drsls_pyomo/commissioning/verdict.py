"""A report as it is put together: a verdict, and the sections that it rests on."""

from dataclasses import dataclass, field

from .. import __version__
from ..core.face import Loop
from ..errors import InputError
from .page import bullets, page, paragraph, section, table


@dataclass
class Report:
    title: str
    concerns: list[str] = field(default_factory=list)  # what a person has to look at
    findings: list[str] = field(default_factory=list)
    sections: list[str] = field(default_factory=list)
    headline: str = "The loop is fit to try on the plant."
    refusal: str = ""

    @property
    def verdict(self) -> str:
        count = len(set(self.concerns))
        needing = f"{count} things need" if count > 1 else "One thing needs"
        return self.refusal or (f"{needing} a look before you rely on this loop." if count else self.headline)

    def html(self) -> str:
        footer = paragraph(f"Written by drsls-pyomo {__version__}.")
        reasons = [f"{text[0].upper()}{text[1:].rstrip('.')}." for text in (*self.concerns, *self.findings)]
        return page(self.title, self.verdict, reasons, bool(self.concerns), [*self.sections, footer])

    def refused(self, error: InputError, record: object) -> "Report":
        self.refusal = "There is no loop from this problem."
        self.concerns = [str(error)]
        if record:
            self.findings.append("the record was not read, since there is no loop to hold it against")
        return self


def add_certificate(out: Report, loop: Loop) -> None:
    try:
        found = loop.certificate()
    except InputError as error:
        out.concerns.append(str(error))
        return
    covered = [risk for risk in found.constraints if risk.covered]
    out.concerns += [f"the present plan does not meet the limit {risk.name!r}" for risk in covered if not risk.met]
    kind = f"a statistical bound, at {100 * found.confidence:g} % confidence" if found.confidence else "a proof"
    out.sections.append(
        section(
            "What the certificate assumes",
            paragraph(f"The certificate is {kind}. It is recomputed for each plan, apart from the solver."),
            bullets("It holds if:", found.assumptions),
            table(
                ([risk.name, risk.beta, risk.cvar_bound, "met" if risk.met else "not met"] for risk in covered),
                ["limit", "beta", "CVaR bound of the present plan", ""],
            ),
        )
    )
