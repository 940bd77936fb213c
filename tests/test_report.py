"""The HTML report is whole, inert, and leads with what is wrong."""

import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from observers import by_hand, lqg, nested, tanks

import cascadekit as ck
from cascadekit.certificates.confidence import confidence_certificate
from cascadekit.design.blocks import Feedforward
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.states.fit import StateFit
from cascadekit.report import write_report

MARKUP = '<script>"&amp;$_$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source if isinstance(source, str) else source.read_text("utf-8"))
        self.images = [attributes["src"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def drawn_numbers(canvas, stream, **_):
    """Write a picture's curves and bands in place of its pixels, which take long."""
    for ax in canvas.figure.axes:
        bands = (band.get_paths()[0].vertices for band in ax.collections)
        for points in *(line.get_xydata() for line in ax.lines), *bands:
            stream.write(points.astype("float32").tobytes())


@pytest.fixture(scope="module")
def case():
    model = ck.Interconnection.series([ck.Subsystem.from_matrices(MARKUP, [[0.95]], [[0.1]], states=[f"{MARKUP}é"])])
    data = model.simulate(100, measurement_noise=1e-3, seed=0)
    plant = ck.Interconnection.series([ck.Subsystem(MARKUP, model.states)], name=MARKUP)
    return ck.Forwarding(decay=0.8).synthesise(plant, data), data


def test_a_full_report_is_self_contained_and_leaves_pyplot_alone(case, tmp_path, monkeypatch):
    design, data = case
    certificate, settings = ck.certify(design, data, ck.NoiseBound({MARKUP: 1e-3})), matplotlib.rcParams.copy()
    monkeypatch.delattr(pyplot, "figure")
    write_report(tmp_path / "report.html", design, data, certificate)
    page = Page(tmp_path / "report.html")

    assert matplotlib.rcParams.copy() == settings
    for text in design.summary(), str(certificate), "is certified", *ck.diagnose(design.plant, data).rows()[1]:
        assert text in page.text
    assert "Warnings" not in page.text
    top = page.text.split("Closed loop")[0]
    assert all(cell in top for row in design.margins.rows() for cell in row)
    assert top.index("Stability is proved") < top.index("sensitivity peak")
    assert not any(tag in ("script", "link") or "href" in attributes for tag, attributes in page.tags)
    assert len(page.images) == 6
    for source in page.images:
        assert imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.05


def test_warnings_come_first_and_missing_parts_say_how_to_get_them(case, tmp_path):
    write_report(tmp_path / "report.html", replace(case[0], warnings=(f"Beware {MARKUP}.",)))
    page = Page(tmp_path / "report.html")
    assert page.text.index("Do not use") < page.text.index("not proved") < page.text.index(f"Beware {MARKUP}.")
    assert page.text.index(f"Beware {MARKUP}.") < page.text.index("Closed loop")
    assert "cascadekit.certify(design, data" in page.text
    assert "No data were given" in page.text
    assert "script" not in dict(page.tags)


@pytest.mark.slow
def test_the_heater_is_reported_as_no_cascade_and_as_not_certified(logs, tmp_path):
    stages = {"near": ["T1"], "far": ["T2"]}
    data = ck.DataSet.from_file(logs / "tclab_sine.csv", ["Q1"], stages, time="Time")
    parts = [*(ck.Subsystem(*stage) for stage in stages.items()), ck.InternalModel("track", ["T1"])]
    with pytest.warns(ck.CascadeWarning):
        design = ck.Forwarding().synthesise(ck.Interconnection.series(parts, ["Q1"], sampled=True), data)
    write_report(tmp_path / "report.html", design, data, ck.certify(design, data, ck.NoiseBound(0.01)))
    top = Page(tmp_path / "report.html").text.split("Closed loop")[0]
    found = ck.diagnose(design.plant, data)
    assert found.findings[found.codes.index("wrong-structure")] in top
    assert "Not certified" in top
    assert "is certified" not in top


def test_bad_arguments_leave_the_old_report(case, tmp_path):
    design, data = case
    (tmp_path / "report.html").write_text("old")
    for arguments in [data], [design, design], [design, data, ck.NoiseBound()]:
        with pytest.raises(ck.CascadeError, match="Give"):
            write_report(tmp_path / "report.html", *arguments)
    assert (tmp_path / "report.html").read_text() == "old"


def test_a_certificate_for_another_gain_is_refused(case, tmp_path):
    design, data = case
    certificate = ck.certify(design, data, ck.NoiseBound(1e-3))
    with pytest.raises(ck.CascadeError, match="another gain"):
        write_report(tmp_path / "report.html", replace(design, gain=-design.gain), data, certificate)


def test_a_statistical_certificate_is_never_read_as_a_proof(tmp_path):
    design, data = lqg(tanks(), ["h2"]), tanks().simulate(300, measurement_noise=0.01, seed=0)
    certificate = confidence_certificate(design, data)
    write_report(tmp_path / "report.html", design, data, certificate)
    text = Page(tmp_path / "report.html").text
    assert "certified at 99% confidence. That is a statistical result and not a proof" in text
    assert "proved" not in text
    assert "dead time" in text
    with pytest.raises(ck.CascadeError, match="another gain or observer"):
        write_report(tmp_path / "report.html", lqg(tanks(), ["h2"], trust=0.1), data, certificate)


def test_the_verdict_heeds_the_log_that_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr(FigureCanvasAgg, "print_png", drawn_numbers)
    limit = lqg(tanks(), ["h2"]).margins.gain_margin
    cases = (-1, 200, "Do not use this controller. The loop is"), (limit, 200, "is fragile"), (1, 8, "leave doubt")
    for gain, samples, verdict in cases:
        data = tanks(gain=gain).simulate(samples, measurement_noise=0.01, seed=0)
        write_report(tmp_path / "report.html", lqg(tanks(), ["h2"]), data)
        assert verdict in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("signals", ["states", "outputs"])
def test_a_fit_gives_the_page_of_its_log_and_is_not_fitted_again(signals, tmp_path, monkeypatch):
    data = ck.Interconnection.from_matrices([[0.9]], [[0.2]], {"tank": 1}).simulate(200, measurement_noise=0.02, seed=0)
    plant = ck.Interconnection.series([ck.Subsystem("tank", **{signals: ["h"]})])
    fit = ck.identify(plant, data)
    design = ck.Forwarding().synthesise(ck.Interconnection.series([plant, ck.InternalModel("track", ["h"])]), fit)
    monkeypatch.setattr(FigureCanvasAgg, "print_png", drawn_numbers)
    write_report(tmp_path / "log.html", design, data)
    monkeypatch.delattr(SensorEstimate, "search")
    monkeypatch.delattr(StateFit.nominal, "func")
    write_report(tmp_path / "fit.html", design, fit)
    assert (tmp_path / "fit.html").read_text() == (tmp_path / "log.html").read_text()


def test_a_law_with_no_gain_or_observer_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(FigureCanvasAgg, "print_png", drawn_numbers)
    design, data = by_hand(), tanks().simulate(200, measurement_noise=0.01, seed=0)
    fit = ck.identify(design.plant, data)
    write_report(tmp_path / "report.html", design, fit, ck.certify(design, fit))
    page = Page(tmp_path / "report.html")
    assert len(page.images) == 6
    assert all(cell in page.text for row in design.margins.rows() for cell in row)


def test_in_a_notebook_names_stay_text(case):
    design, data = case
    proof, statistical = ck.certify(design, data, ck.NoiseBound(1e-3)), confidence_certificate(design, data)
    warned = replace(design, warnings=(MARKUP,))
    for shown, text in (
        (design.plant, "unknown"),
        (warned, "Do not use"),
        (proof, "Certified."),
        (statistical, "not a proof"),
    ):
        page = Page(shown._repr_html_())
        assert text in page.text
        assert MARKUP in page.text
        assert "table" in dict(page.tags)
        assert "script" not in dict(page.tags)


def test_the_report_has_the_gains_to_type_in_beside_the_present_controller(tmp_path, monkeypatch):
    monkeypatch.setattr(FigureCanvasAgg, "print_png", lambda *_, **__: None)
    design = nested(Feedforward("rain", "h1", -0.5, lag=4.0))
    write_report(tmp_path / "r.html", replace(design, present=nested(Feedforward("rain", "pump", -0.25))))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    rows = [re.findall(r">([^<]*)</t[dh]>", row) for row in page.split("<tr>")]
    for loop in design.loops:
        for name in loop.sensor, f"{loop.sensor} (present)":
            (row,) = (row for row in rows if row[:1] == [name])
            assert ck.PID(loop.sensor, *(float(cell.replace("none", "inf")) for cell in row[2:7])) == loop
    assert ["rain", "set-point of h1", "-0.5", "0", "4", "0"] in rows
    assert ["", "present controller", "new controller"] in rows
