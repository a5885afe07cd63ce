"""What arXiv:1008.0405 states, digit for digit, under the names of our own numbers."""

from decimal import Decimal

# Of one chain: 12% for the neutralino's decay; 1/3 for the KK bottom's, times 2/3 for the KK Z's.
BRANCHING_RATIOS = {"sbottom": 0.12, "kk_bottom": 1 / 3 * 2 / 3}

# Its reconstructed values stand beside our lower jet cut, which gives its acceptances.
# Its chi2 efficiencies are the ratios of the rows above and below them.
TEXT = """
                        susy  ued   susy_ps ued_ps sbottom kk_bottom needed_paper
correct                 2     2     2       2      -       -         -
wrong_photon            0.70  0.13  0.70    0.13   -       -         -
wrong_lepton            1.20  1.21  1.21    1.21   -       -         -
both_wrong              0.67  0.12  0.67    0.12   -       -         -
exactly_two             1     1     1       1      -       -         -
acceptance              0.63  0.82  -       -      -       -         -
cross_section           -     -     -       -      0.36    2.3       -
effective_cross_section -     -     -       -      5.8     110       -
qqbar_share             -     -     -       -      -       0.37      -
truth.A_prod            -     -     -       -      0.078   0.164     -
truth.A_jj              -     -     -       -      0.000   0.023     -
jets20.acceptance       -     -     -       -      0.74    0.72      -
jets20.chi2_efficiency  -     -     -       -      0.82    0.83      -
jets20.efficiency       -     -     -       -      0.61    0.60      -
jets20.right            -     -     -       -      0.46    0.46      -
jets20.A_prod           -     -     -       -      0.042   0.119     -
jets20.A_jj             -     -     -       -      0.003   0.026     -
closed_form             -     -     -       -      -       -         1700
"""
NAMES, *ROWS = (line.split() for line in TEXT.strip().splitlines())
PAPER = {
    name: {row[0]: Decimal(row[column]) for row in ROWS if row[column] != "-"}
    for column, name in enumerate(NAMES, start=1)
}
