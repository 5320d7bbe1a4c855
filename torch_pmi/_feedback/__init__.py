"""The user's side: simulated reports, with the impairments of a real link."""

from .reports import Feedback
from .simulator import FeedbackSimulator

__all__ = ["Feedback", "FeedbackSimulator"]
