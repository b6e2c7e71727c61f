Table = dict
TABLES = {}
