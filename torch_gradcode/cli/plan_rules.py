"""How a table is read. Row order, encodings, delimiters, decimal commas, titles and
further columns do not matter.
  - Columns are found by name, passing over rates and timestamps. Without a
    header, they are step, rank and seconds.
  - Of several time columns or tags, the one with a unit is read, unless it is
    only part of a step. In doubt, give --time-column.
  - A name without a unit means seconds. Times over 60, or whole numbers from
    10, need --time-unit.
  - Times over an hour, under 10 microseconds, or rising like a clock are an
    error. They get only a warning if the file is ours, or if they may be true.
  - A bad cell, or two times for one step and rank, is an error.
  - A mark in a number is a decimal mark. One that may separate thousands, as in
    1,318 beside 659, is named in a warning.
  - Totals are left out, or named in a warning if they may be data.
  - A summary with one row for each rank is refused.
  - The most is 20 million times or 1 GiB. For JSON documents and pipes it is
    128 MiB, for gzipped tables 64 MiB unpacked, and for --costs 32 MiB.

How a profile is read:
  - A step ends at the first prof.step() after an all-reduce. Without a
    schedule, it ends at optimizer.step().
  - What even the slowest rank waits becomes the --overhead, unless you give
    that or --exchange.

How a trace is replayed:
  - A skipped step gets the faster of the rank's paces before and after.
  - A lone time over 1.5 times its neighbours is a stall in one pass. If stalls
    gather where a rank was out, up to half go to a second pass, which DDP lacks.
  - Slow first steps are left out as warm-up: up to five or a tenth of the trace,
    and never over half. Their slowest rank takes 1.5 times as long as in 99% of
    later steps, or their fastest 3 times the usual.
  - A short trace is repeated up to 400 steps. A long one is sampled in ten
    stretches.

How the advice is chosen:
  - The error is divided by the number of partitions. Within 2% of the best
    speed, the least error wins.
  - Graces of 0.05 to 1.5 steps and quorums of 25%, 75% and 90% are tried on a
    quarter of the run. The defaults adapt to a changing cluster, so others are
    advised only if they gain 5% or bring the error within bounds.
  - Above 60 ranks, or sooner with --costs or --exchange, fewer settings and
    steps (down to 10) are tried. With --costs, a batch above 32,768 needs --steps.
  - --json gives "predictions" for the best settings, and "defaults".
"""
