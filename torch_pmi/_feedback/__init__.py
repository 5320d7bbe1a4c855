"""The user's side: simulated reports, with the impairments of a real link."""

from .handset import Handset
from .reports import Feedback, HandsetFeedback
from .simulator import FeedbackSimulator

__all__ = ["Feedback", "FeedbackSimulator", "Handset", "HandsetFeedback"]
