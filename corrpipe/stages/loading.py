from corrpipe.store.loading import Loader

__all__ = ["Loader"]
