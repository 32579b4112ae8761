from corrpipe.data.star_job import Member, StarJob

__all__ = ["Member", "StarJob"]
