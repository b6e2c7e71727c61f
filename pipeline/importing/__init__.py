"""`hbf import` turns other tools' channels into shards.

| Step | Where | What it makes |
|---|---|---|
| Open the files | `files`, `formats/` | `Contents`: the variables of array files, however they are nested |
| Read them as the flags say | `paths/`, `tensors/` | A `Pool` of single users, each with its labels |
| Or, if that fails, advise | `advice/` | Commands that were tried on the data |
| Choose and part the users | `served`, `splitting`, `neighbours` | The users of each split |
| Write the folder | `writing`, `picture` | Shards, a picture and the catalog |

| Word | Meaning |
|---|---|
| User | One link from one base station |
| Field | A quantity of a path, such as its delay |
| Label | Whatever else is known of a user, such as its station, region or position |
| Gain of a user | The mean power of a tensor's values, or the sum of the powers of its paths |
| Reading | One set of flags under which a file can be read |
| Cell | A MATLAB cell, or what acts as one: an element of a struct array, or a variable that a wildcard matches |
| Level | An axis of cells |
| Token | The text between two delimiters in a line of a text file |
"""
