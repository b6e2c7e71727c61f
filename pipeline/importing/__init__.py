"""`hbf import` turns other tools' channels into shards.

| Step | Where | What it makes |
|---|---|---|
| Open the files | `files`, `formats/` | `Contents`: the variables of array files, however they are nested |
| Read them as the flags say | `paths/`, `tensors/` | A `Pool` of single users, each with its labels |
| Or, if that fails, advise | `advice/` | Commands that were tried on the data |
| Choose and part the users | `served`, `splitting`, `neighbours` | The users of each split |
| Write the folder | `writing`, `picture` | Shards, a picture and the catalog |

A *user* is one link from one base station. A *field* is a quantity of a path, such as its delay. A *label* is whatever
else is known of a user, such as its station, region or position. A user's *gain* is the mean |h|^2 of a tensor, or the
sum of the powers of its paths. A *reading* is one set of flags under which a file can be read.
"""
