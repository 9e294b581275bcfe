"""What a verification checked, and what it found."""

from dataclasses import dataclass, field


@dataclass
class Verification:
    """`ok` says whether the result's claim holds. `trusted` lists what could not be recomputed."""

    passed: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    trusted: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.failed

    def __bool__(self) -> bool:
        return self.ok

    def require(self, holds: object, claim: str, fault: str) -> bool:
        """Note `claim` as checked if it holds, and `fault` if not. Write the test so that NaN fails it."""
        (self.passed if holds else self.failed).append(claim if holds else fault)
        return bool(holds)

    def __str__(self) -> str:
        verdict = "The claim holds" if self.ok else "The claim does not hold"
        groups = (("failed", self.failed), ("checked", self.passed), ("not checked", self.trusted))
        lines = [f"  {word}: {line}" for word, group in groups for line in group]
        return "\n".join([f"{verdict}. This is a floating-point check, not a formal proof.", *lines])
