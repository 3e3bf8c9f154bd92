package tabular

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/xuri/excelize/v2"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A numberFormat is as much of a cell's format as changes its meaning.
type numberFormat struct {
	// layout is the ISO 8601 form of what a date or a time shows. Elapsed is a duration.
	layout             string
	elapsed, since1904 bool
	// mask is a format for ids, such as 00000 or 000-0000, and decimals is 2 for 0.00.
	mask     string
	decimals int
}

// builtInFormat follows the table in ECMA-376, part 1, section 18.8.30.
func builtInFormat(id int) string {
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

func (w *workbook) format(style int) (f numberFormat) {
	code := ""
	if s, err := w.GetStyle(style); err == nil && s.CustomNumFmt != nil {
		code = *s.CustomNumFmt
	} else if err == nil {
		code = builtInFormat(s.NumFmt)
	}
	if mask := strings.NewReplacer(`\`, "", `"`, "").Replace(code); idMask.MatchString(mask) {
		return numberFormat{mask: mask}
	} else if fixedPoint.MatchString(code) {
		return numberFormat{decimals: len(code) - len("0.")}
	}
	code = decoration.ReplaceAllString(strings.ToLower(code), "")
	has := func(letters string) bool { return strings.ContainsAny(code, letters) }
	switch {
	case has("dy") && has("hs"):
		// It is a timestamp, whose seconds the usual format hides.
		f.layout = time.DateTime + ".999"
	case has("["):
		f.layout, f.elapsed = "04:05.999", true
	case has("s"):
		f.layout = time.TimeOnly + ".999"
	case has("h"):
		f.layout = "15:04:00"
	case has("d"):
		f.layout = time.DateOnly
	case has("m"):
		f.layout = "2006-01"
	case has("y"):
		f.layout = "2006"
	}
	f.since1904 = w.since1904
	return f
}

// cell returns what a cell shows, and whether that hides some of a date or a time. It never rounds a number.
func (f numberFormat) cell(kind byte, stored string) (_ cell, hides bool) {
	const msPerDay, lastDay = 86_400_000, 2_958_465 // 31 December 9999
	n := readNumber(stored, '.')
	x, _ := n.value.Number()
	switch {
	case kind == 'b':
		return truthCell(stored == "1" || stored == "true"), false
	case kind != 'n':
		return cell{}, false
	case !n.ok:
		return bareCell(stored), false
	case digitsAt(stored) == len(stored) && len(stored) <= strings.Count(f.mask, "0"):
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
		}
		if n = readNumber(stored, '.'); len(n.fraction) < f.decimals && n.exponent == "" {
			stored = n.sign + n.whole + "." + n.fraction + strings.Repeat("0", f.decimals-len(n.fraction))
		}
		return cell{stored, number}, false
	}
	ms := int64(math.Round(x * msPerDay))
	if f.elapsed {
		return cell{fmt.Sprintf("%02d:%s", ms/3_600_000, time.UnixMilli(ms).UTC().Format(f.layout)), text}, false
	}
	days := ms / msPerDay
	if days < 61 && !f.since1904 {
		days++ // spreadsheets count a 29 February 1900
	}
	epoch, _ := excelize.ExcelDateToTime(0, f.since1904) // only a negative date fails
	at := epoch.AddDate(0, 0, int(days)).Add(time.Duration(ms%msPerDay) * time.Millisecond)
	shown, whole := at.Format(f.layout), at.Format(time.DateTime+".999")
	if f.layout == "2006-01" {
		shown += "-01" // so that SQL's date functions read it
	}
	return cell{shown, text}, whole != shown && whole != shown+" 00:00:00" && (x >= 1 || !strings.HasSuffix(whole, shown))
}
