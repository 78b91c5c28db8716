"""How design files are read. docs/command.md has the five formats, with examples.

Sources, any of which may be gzipped:
  Spreadsheets   UTF-8, UTF-16 or UTF-32, with commas, semicolons, tabs, bars or
  and editors    spaces between cells. Decimal commas work between semicolons,
                 tabs or bars. Markdown and LaTeX tables.
  JSON           {"blocks": [[0, 1], [1, 2], [0, 2]]}, a bare list of lists, or a
                 key "matrix", which wins. The output of `show --json`.
  GAP, Sage,     A list of lists, sets or tuples, alone or inside a record or
  Magma, Python  call. A printed matrix. GAP's XML.
  R              print and dput of a matrix or a list, write.csv, write.table.
  MATLAB, Octave [1 2 4; 2 3 5], a displayed matrix, or a .mat file of versions
                 4 to 7 with one matrix or one cell array of blocks. Save a
                 v7.3 file again with -v7.
  numpy, scipy   A printed array or sparse matrix, savetxt, Matrix Market, .npy,
                 or .npz with one matrix.
  pandas         print, to_csv, and to_json in any orientation but "index".
Pickles are refused, and so are printouts that are abridged with "...".
The most is 8 MiB of text, or 64 MiB in a binary file.

Points and blocks:
  - Points are numbers from any start, or names. They are sorted, G2 before G10.
  - Run-together points such as 124 need a balanced design. A catalogue with a
    design on each line is refused.
  - Names that differ only in case, gaps or leading zeros are refused, unless some
    block holds both. In a list of blocks, --format blocks keeps them apart.
  - A difference set such as "0 1 3" gives all its shifts. So do base blocks with
    a modulus, such as "0 1 4" and "0 2 7 mod 13".
  - Blank lines, # and % comments, a title, a header and row labels are skipped.
    Rows and columns of totals are left out whatever their label. A doubtful
    one is kept, and named in a warning.
    Remove any other column from a list of blocks, or it may pass for points.

Long tables:
  - One column has a name such as block, rank or site. The other has one such as
    point, partition, treatment or variety. Further columns are ignored.
  - Blocks may be numbered within a column rep.
  - Without such names, the design must be balanced, or you pass --format long.
    Of the two columns whose values recur, the first then names the blocks.

A file with two likely readings is refused, and the error names the option that
settles it. A first line "7 3 2" may be parameters or a block, and a Hadamard
matrix in 1 and -1 may be coefficients.

If one reading is much the likelier, the file loads with a warning. Passing
--format, --header and --[no-]row-labels ends the warnings. These are likelier:
  - A square matrix has a partition a row, even if its rows are labelled as
    blocks or ranks. With such labels, one that is not square is refused.
  - If every row holds every point, balanced columns are the blocks, as in a
    Youden square. Otherwise the rows are.
  - In an unbalanced list, every row is a block: also a first line that could be
    sizes or column numbers, a last one that could be a count, and rows after a
    blank line.
  - In an unbalanced list, every cell is a point: also a first column that could
    be labels, and a last one that could be notes or a filling of 0.
  - Two columns that could be blocks and their points are blocks of two points.
  - Fractions beside columns that could number blocks or points are a matrix.
"""
