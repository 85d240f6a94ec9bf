import jax
import numpy as np
import pytest

import jaxid
from experiments.systems import DT, S2, garnier_inputs
from jaxid import Data, DataError, select_order

U = garnier_inputs()
DATA, OTHER = (
    Data(
        U,
        jaxid.signals.add_noise(jax.random.key(seed), S2.simulate(U, dt=DT), 20),
        dt=DT,
        output_names=["<y>"],
    )
    for seed in (0, 1)
)


def test_the_true_structure_of_s2_wins():
    table = select_order(DATA, 3, 1)
    frame = table.to_pandas()
    assert (table.poles, table.zeros, len(frame)) == (((2, 2),), ((1, 0),), 36)
    assert frame.yic[0] == pytest.approx(-13.71, abs=0.3)  # Table 3 of Garnier et al.
    assert [table.best.yic, table.best.bic] == pytest.approx([frame.yic[0], frame.bic[0]], abs=0.1)
    assert ((frame.status != "converged") == (frame.reason != "")).all()
    assert "36 candidates" in repr(table) and "<table" in table._repr_html_()
    assert jaxid.plot.order_table(table)[0].get_title() == "<y>"


def test_a_stepwise_search_by_bic_finds_it_with_fewer_fits():
    table = select_order(DATA, 3, 1, search="stepwise", criterion="bic", validation=OTHER)
    assert (table.poles, table.zeros) == (((2, 2),), ((1, 0),)) and len(table) < 36
    assert table.to_pandas().validation[0] == pytest.approx(
        float(jaxid.compare(table.best, OTHER).bfr[0]), abs=0.01
    )


def test_failed_candidates_keep_their_reason():
    frame = select_order(Data(np.c_[U[:, 0], U[:, 0]], DATA.y, dt=DT), 3, 1).to_pandas()
    assert len(frame) == 36 and frame.reason.str.contains("identical").all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_poles": 20}, "44,100 candidates.*stepwise"),
        ({"criterion": "validation"}, "validation="),
        ({"min_poles": 4}, "above max_poles"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(DataError, match=cause):
        select_order(DATA, **{"max_poles": 3} | options)
