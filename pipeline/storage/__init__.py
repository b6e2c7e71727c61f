"""This package keeps files on a disk or in S3, and defines the formats of a study's folder."""
