"""Guessing the code page of text that is not Unicode.

A detector weighs how often letters occur, which takes more text than the few names in a log. So a page is first
judged by whether it gives words that anyone would write.
"""

import itertools
import re
import unicodedata

from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option

# The likelier page comes first.
_PAGES = (
    *("cp1252", "cp1251", "cp949", "gb18030", "cp932", "big5"),
    *("cp1250", "cp1253", "cp1256", "cp1255", "cp1254", "cp850", "mac_roman"),
)
# Each standard has its punctuation and everyday characters first. These are the codec and the lead bytes of that part.
_EVERYDAY = {
    "gb18030": ("gb2312", {*range(0xA1, 0xA4), *range(0xB0, 0xD8)}),
    "cp949": ("euc_kr", {*range(0xA1, 0xA4), *range(0xB0, 0xC9)}),
    "big5": ("big5", set(range(0xA1, 0xC7))),
    "cp932": ("shift_jis", {*range(0x81, 0x84), *range(0x88, 0x99)}),
}
_RARE_IN_KOREAN = re.compile(r"(SSANG|YAE|WAE)|JONGSEONG (?!(KIYEOK|NIEUN|RIEUL|MIEUM|PIEUP|IEUNG)$)")
_INSIDE_WORDS = "\xa0’´–—"
_BESIDE_WORDS = _INSIDE_WORDS + "€£¥₪¢°ºªµ§©®™№‘“”„«»…•·¿¡×½¼²³،"
_ENOUGH_WORDS = 20
_ENOUGH_SYLLABLES = 4
# Real text has more than this share of everyday characters.
_EVERYDAY_SHARE = 0.9
# Korean text has at most one rare syllable in so many.
_SYLLABLES_FOR_A_RARE_ONE = 8
# Pages fit equally well if the detector's measures of their noise are this close.
_CHAOS_TOLERANCE = 0.02


def guess_code_page(sample: bytes) -> str:
    """The likeliest code page of `sample`, which holds whole lines."""
    plausible = [page for page in _PAGES if _is_plausible(sample, page)]
    if plausible[:2] == ["cp949", "gb18030"]:
        return _korean_or_chinese(sample)
    words = set(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", sample))
    if plausible and len(words) < _ENOUGH_WORDS:
        return plausible[0]
    return _detect(sample, plausible)


def _is_plausible(sample: bytes, page: str) -> bool:
    """Whether this page reads the sample as text that someone would write."""
    try:
        text = sample.decode(page)
    except UnicodeDecodeError:
        return False
    if page in _EVERYDAY:
        codec, leads = _EVERYDAY[page]
        codes = [character.encode(codec, "replace") for character in set(text) if not character.isascii()]
        everyday = sum(len(code) == 2 and code[0] in leads for code in codes) > _EVERYDAY_SHARE * len(codes)
        # An accent and the letter after it can pass for one character, in the middle of a Latin word.
        return everyday and re.search(r"[^\x00-\x7f]{2}|(?<![A-Za-z])[^\x00-\x7f](?![a-z])", text) is not None
    return all(map(_is_word, set(re.findall(r"[A-Za-z]*[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*", text))))


def _is_word(word: str) -> bool:
    """Whether a word is in one script, in regular case, and with signs only where people put them."""
    if parts := [part for part in re.split(f"[{_INSIDE_WORDS}]", word) if part != word]:
        return all(_is_word(part) for part in parts)
    letters = word.strip(_BESIDE_WORDS)
    signs = len(word) - len(letters)
    if signs > 2 or (signs and len(letters) < 3 and not letters.isascii()):
        return False
    if not all(letter.isalpha() and letter not in _BESIDE_WORDS + "ˆˇƒ" for letter in letters):
        return False
    if any(a.islower() and b.isupper() and not (a + b).isascii() and a != "ß" for a, b in itertools.pairwise(letters)):
        return False
    scripts = {unicodedata.name(letter).split()[0] for letter in letters}
    if scripts == {"LATIN"}:
        # An accented letter stands among plain ones, or alone.
        return len(letters) == 1 or not re.search(r"[^A-Za-z]{4}|^[^A-Za-z]+$", letters)
    return len(scripts) <= 1 and not (letters[:2].isupper() and letters[-1].islower())


def _korean_or_chinese(sample: bytes) -> str:
    """Choose between two pages. Most Chinese characters have the code of a Korean syllable, but mostly a rare one."""
    syllables = {character for character in sample.decode("cp949") if "가" <= character <= "힣"}
    rare = sum(
        any(_RARE_IN_KOREAN.search(unicodedata.name(part)) for part in unicodedata.normalize("NFD", syllable))
        for syllable in syllables
    )
    few_are_rare = rare <= len(syllables) // _SYLLABLES_FOR_A_RARE_ONE
    if len(syllables) >= _ENOUGH_WORDS or (len(syllables) >= _ENOUGH_SYLLABLES and few_are_rare):
        return "cp949"
    if rare or not syllables:
        return "gb18030"
    readings = [f"{foreign_word(sample, page)!r} with {option('encoding', page)}" for page in ("gbk", "cp949")]
    raise ScenarioError(f"the text is not Unicode, and too short to tell its code page: it has {' or '.join(readings)}")


def _detect(sample: bytes, plausible: list[str]) -> str:
    """The page that the detector prefers, among the plausible ones if there are any."""
    from charset_normalizer import from_bytes

    pages = plausible or list(_PAGES)
    # Beside a digit, this byte is the euro sign of these pages, which the detector takes for noise.
    letters, euros = re.subn(rb"(?<=\d)[ \xa0]?\x80|\x80[ \xa0]?(?=\d)", b"", sample)
    if euros and not plausible:
        pages = ["cp1252", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256"]
    matches = from_bytes(letters, cp_isolation=pages)
    best = matches.best()
    if best is None:
        if plausible:
            return plausible[0]
        raise ScenarioError(f"the text is not Unicode and its code page is unclear; name it with {option('encoding')}")
    # Accented letters fit many pages equally; the Western one is by far the commonest.
    western = any("cp1252" in m.could_be_from_charset and m.chaos <= best.chaos + _CHAOS_TOLERANCE for m in matches)
    foreign_words = re.search(rb"[\x80-\xff]{4}", sample) is not None
    return "cp1252" if letters.isascii() or (western and not foreign_words) else best.encoding


def foreign_word(sample: bytes, page: str) -> str:
    """The first words with a character that is not ASCII, as this page reads them."""
    found = re.search(r"[\w ]{0,15}[^\x00-\x7f][\w ]{0,15}", sample.decode(page, "replace"))
    return found[0].strip() if found else ""
