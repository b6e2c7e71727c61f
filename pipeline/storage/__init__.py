"""Files on a disk or in S3, and the formats of a study's folder."""
