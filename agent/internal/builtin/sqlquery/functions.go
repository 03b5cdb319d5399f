package sqlquery

import (
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"modernc.org/sqlite"
)

// isForbiddenFunction reports whether a query may not call one of SQLite's functions. The forbidden functions load
// code, belong to extensions, or can take minutes over one value.
func isForbiddenFunction(name string) bool {
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	return slices.Contains([]string{"load_extension", "sqlite_log", "json_patch", "jsonb_patch", "unhex"}, name) ||
		slices.ContainsFunc([]string{"fts", "rtree", "geopoly"}, hasPrefix)
}

type function func(args []driver.Value) (driver.Value, error)

// registerFunctions adds our scalar functions. Each returns NULL if any argument is NULL.
func registerFunctions(d *sqlite.Driver) (err error) {
	add := func(name string, arity int32, f function) {
		err = errors.Join(err, d.RegisterDeterministicScalarFunction(name, arity,
			func(_ *sqlite.FunctionContext, args []driver.Value) (driver.Value, error) {
				if slices.ContainsFunc(args, func(v driver.Value) bool { return v == nil }) {
					return nil, nil
				}
				return f(args)
			}))
	}
	// SQLite's own versions of these take quadratic time, and cannot be interrupted.
	// The replacements give the same answers in linear time.
	add("instr", 2, instr)
	add("replace", 3, replace)
	add("trim", 2, trimWith(strings.TrimFunc))
	add("ltrim", 2, trimWith(strings.TrimLeftFunc))
	add("rtrim", 2, trimWith(strings.TrimRightFunc))
	// Bee's queries use these to parse the output of shell.
	add("split_space", 1, splitWith(strings.Fields))
	add("split_csv", 1, splitWith(splitCSV))
	add("split_timespan", 1, splitTimespan)
	add("get", 4, get)
	return err
}

func asText(v driver.Value) string {
	switch v := v.(type) {
	case string:
		return v
	case []byte:
		return string(v)
	}
	return fromDriver(v).String()
}

func instr(args []driver.Value) (driver.Value, error) {
	text := asText(args[0])
	at := strings.Index(text, asText(args[1]))
	_, inBlob := args[0].([]byte)
	if _, ofBlob := args[1].([]byte); at > 0 && (!inBlob || !ofBlob) {
		at = utf8.RuneCountInString(text[:at])
	}
	return int64(at) + 1, nil
}

func replace(args []driver.Value) (driver.Value, error) {
	text, from, to := asText(args[0]), asText(args[1]), asText(args[2])
	if from == "" {
		return text, nil
	}
	if int64(len(text))+int64(strings.Count(text, from))*int64(len(to)-len(from)) > SQLValueBytes {
		return nil, errors.New(tooBig)
	}
	return strings.ReplaceAll(text, from, to), nil
}

func trimWith(trim func(string, func(rune) bool) string) function {
	return func(args []driver.Value) (driver.Value, error) {
		set := map[rune]bool{}
		for _, r := range asText(args[1]) {
			set[r] = true
		}
		return trim(asText(args[0]), func(r rune) bool { return set[r] }), nil
	}
}

// splitWith makes a function that returns a JSON array, so SQLite's JSON functions can read the result too.
func splitWith(split func(string) []string) function {
	return func(args []driver.Value) (driver.Value, error) {
		list, err := json.Marshal(split(asText(args[0])))
		return string(list), err
	}
}

// splitCSV splits at the commas that are outside single quotes, and drops the quotes.
func splitCSV(line string) []string {
	var fields []string
	from, quoted := 0, false
	for i := 0; i <= len(line); i++ {
		if i == len(line) || line[i] == ',' && !quoted {
			fields = append(fields, strings.ReplaceAll(strings.TrimSpace(line[from:i]), "'", ""))
			from = i + 1
		} else if line[i] == '\'' {
			quoted = !quoted
		}
	}
	return fields
}

func splitTimespan(args []driver.Value) (driver.Value, error) {
	var seconds int64
	unit := int64(3600)
	for part := range strings.SplitSeq(strings.TrimSpace(asText(args[0])), ":") {
		n, err := strconv.ParseInt(part, 10, 32)
		if err != nil || unit == 0 {
			return nil, fmt.Errorf("split_timespan: %.40q is not HOURS:MINUTES:SECONDS", asText(args[0]))
		}
		seconds += n * unit
		unit /= 60
	}
	return seconds, nil
}

// get implements get(list, index, type, default). A negative index counts from the end of the list.
func get(args []driver.Value) (driver.Value, error) {
	var list []string
	index, err := strconv.Atoi(asText(args[1]))
	if err != nil || json.Unmarshal([]byte(asText(args[0])), &list) != nil {
		return nil, errors.New("get takes a list from split_space or split_csv, and a whole number")
	}
	if index < 0 {
		index += len(list)
	}
	text := asText(args[3])
	if index >= 0 && index < len(list) {
		text = list[index]
	}
	var value driver.Value = text
	switch strings.ToUpper(asText(args[2])) {
	case "INT":
		value, err = strconv.ParseInt(text, 10, 64)
	case "REAL":
		value, err = strconv.ParseFloat(text, 64)
	}
	if err != nil {
		return nil, fmt.Errorf("get: %.40q is not of type %s", text, asText(args[2]))
	}
	return value, nil
}
