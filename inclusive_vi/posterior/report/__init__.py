from inclusive_vi.posterior.report.page import write_report

__all__ = ["write_report"]
