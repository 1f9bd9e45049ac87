"""Certificate-guided pruning (Shihab, Akter and Sharma, arXiv 2601.20231), and its three extensions."""

from lipray.methods.cgp.settings import CGP, CGPAdaptive, CGPHybrid, CGPTrustRegion

__all__ = ["CGP", "CGPAdaptive", "CGPHybrid", "CGPTrustRegion"]
