"""The store: content-keyed artefacts, their checksums, and the public reader."""
