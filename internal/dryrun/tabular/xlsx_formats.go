package tabular

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A numberFormat is as much of a cell's format as changes its meaning.
type numberFormat struct {
	// layout is the ISO 8601 form of what a date or a time shows.
	layout string
	// mask is a format for ids, such as 00000 or 000-0000, and decimals is 2 for 0.00.
	mask     string
	decimals int
}

// elapsed is the layout of a duration, after its hours.
const elapsed = "04:05.999"

// builtInFormat follows the table in ECMA-376, part 1, section 18.8.30.
func builtInFormat(number string) string {
	id, _ := strconv.Atoi(number)
	if code, ok := map[int]string{2: "0.00", 17: "m-y", 18: "h:m", 19: "h:m:s", 20: "h:m", 21: "h:m:s", 22: "d h", 32: "h:m", 33: "h:m:s", 45: "m:s", 46: "[h]:m:s", 47: "m:s"}[id]; ok {
		return code
	} else if id >= 14 && id <= 16 || id >= 27 && id <= 36 || id >= 50 && id <= 58 {
		return "d"
	}
	return ""
}

var (
	// decoration is what a format shows literally, and its colour, locale and conditions.
	decoration = regexp.MustCompile(`"[^"]*"|[\\_*].|\[[^hms\]][^\]]*\]|\[magenta\]|general|am/pm`)
	idMask     = regexp.MustCompile(`^\(?0[-0 ()]{0,30}0$`)
	fixedPoint = regexp.MustCompile(`^0\.0{1,15}$`)
)

func readFormat(code string) numberFormat {
	if mask := strings.NewReplacer(`\`, "", `"`, "").Replace(code); idMask.MatchString(mask) {
		return numberFormat{mask: mask}
	} else if fixedPoint.MatchString(code) {
		return numberFormat{decimals: len(code) - len("0.")}
	}
	code = decoration.ReplaceAllString(strings.ToLower(code), "")
	has := func(letters string) bool { return strings.ContainsAny(code, letters) }
	if has("dy") && has("hs") {
		// It is a timestamp, whose seconds the usual format hides.
		return numberFormat{layout: time.DateTime + ".999"}
	}
	// The finest unit that shows decides. A bracket is that of a duration.
	for _, unit := range [][2]string{{"[", elapsed}, {"s", time.TimeOnly + ".999"}, {"h", "15:04:00"}, {"d", time.DateOnly}, {"m", "2006-01"}, {"y", "2006"}} {
		if has(unit[0]) {
			return numberFormat{layout: unit[1]}
		}
	}
	return numberFormat{}
}

// cell returns what a number shows, and whether that hides some of a date or a time. It never rounds a number.
func (f numberFormat) cell(stored string, since1904 bool) (_ cell, hides bool) {
	const msPerDay, lastDay = 86_400_000, 2_958_465 // 31 December 9999
	n := readNumber(stored, '.')
	x, _ := n.value.Number()
	switch {
	case !n.ok:
		return bareCell(stored), false
	case f.mask != "" && digitsAt(stored) == len(stored) && len(stored) <= strings.Count(f.mask, "0"):
		digits, shown := fmt.Sprintf("%0*s", strings.Count(f.mask, "0"), stored), []byte(f.mask)
		for i, b := range shown {
			if b == '0' {
				shown[i], digits = digits[0], digits[1:]
			}
		}
		return cell{string(shown), bare}, false
	case f.layout == "" || x < 0 || x > lastDay:
		// Spreadsheets store 4.1 as 4.0999999999999996.
		if n.fraction != "" && n.value.Kind() == value.KindReal && len(stored) > 16 {
			stored = realCell(x, 64).text
			n = readNumber(stored, '.')
		}
		if len(n.fraction) < f.decimals && n.exponent == "" {
			stored = n.sign + n.whole + "." + n.fraction + strings.Repeat("0", f.decimals-len(n.fraction))
		}
		return cell{stored, number}, false
	}
	ms := int64(math.Round(x * msPerDay))
	if f.layout == elapsed {
		return cell{fmt.Sprintf("%02d:%s", ms/3_600_000, time.UnixMilli(ms).UTC().Format(f.layout)), text}, false
	}
	epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	if since1904 {
		epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
	} else if ms < 61*msPerDay {
		ms += msPerDay // spreadsheets count a 29 February 1900
	}
	at := time.UnixMilli(epoch.UnixMilli() + ms).UTC()
	shown, whole := at.Format(f.layout), at.Format(time.DateTime+".999")
	if f.layout == "2006-01" {
		shown += "-01" // so that SQL's date functions read it
	}
	return cell{shown, text}, whole != shown && whole != shown+" 00:00:00" && (x >= 1 || !strings.HasSuffix(whole, shown))
}
