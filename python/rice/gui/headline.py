"""The row of large figures: each method's sum rate, and the feedback that it needs."""

from collections.abc import Mapping

from .scores import Score
from .style import FAINT, METHODS, QtCore, QtWidgets, font

_NAME_SIZE, _RATE_SIZE, _BAR_HEIGHT, _BAR_STEPS = 18, 32, 8, 200


class _Tile(QtWidgets.QWidget):
    def __init__(self, shade: str) -> None:
        super().__init__()
        self.name, self.figures = QtWidgets.QLabel(), QtWidgets.QLabel()
        self.bar = QtWidgets.QProgressBar()
        self.bar.setRange(0, _BAR_STEPS)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(_BAR_HEIGHT)
        self.setStyleSheet(
            f"QLabel {{color: {shade}}} QProgressBar {{border: none; background: #262d38}} "
            f"QProgressBar::chunk {{background: {shade}}}"
        )
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(10, 2, 10, 4)
        layout.setSpacing(0)
        for part in self.name, self.figures, self.bar:
            part.setFont(font(_NAME_SIZE))
            part.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
            layout.addWidget(part)
        self.figures.setTextFormat(QtCore.Qt.TextFormat.RichText)


class Headline(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.tiles = {method: _Tile(shade) for method, (_, shade) in METHODS.items()}
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for tile in self.tiles.values():
            layout.addWidget(tile, 1)
        self._shown: Mapping[str, Score] = {}
        self.hide()

    def show_scores(self, scores: Mapping[str, Score]) -> None:
        """While there are none, the last ones stay, so that nothing jumps."""
        if not scores or scores == self._shown:
            return
        self._shown, best = scores, max(score.sum_rate or 0 for score in scores.values())
        is_contest = "type_one" in scores
        for method, tile in self.tiles.items():
            tile.setVisible(method in scores)
            if method in scores:
                rate, size = scores[method]
                name = METHODS[method][0]
                if not is_contest:
                    name = f"{name}, as measured" if method == "ours" else "The plain matrix"
                tile.name.setText(name)
                tile.figures.setText(_figure(rate, ".1f", "bit/s/Hz") + _bytes(size))
                tile.bar.setValue(round(_BAR_STEPS * (rate or 0) / (best or 1)))
                tile.bar.setVisible(is_contest)
        self.show()


def _figure(value: float | None, form: str, unit: str) -> str:
    if value is None:
        return ""
    large = f'<b style="font-size:{_RATE_SIZE}px">{value:{form}}</b>'
    return f'{large} <span style="color:{FAINT}">{unit}</span> &nbsp;'


def _bytes(size: float | None) -> str:
    if size and size >= 1000:
        return _figure(size / 1000, ".1f" if size < 1e4 else ".0f", "kB")
    return _figure(size, ".1f" if size and size < 3 else ".0f", "bytes")
