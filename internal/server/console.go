package server

import (
	"net/url"
	"strings"

	"github.com/yakgate/yakgate/internal/fault"
)

func checkJaegerURL(text string) error {
	u, err := url.Parse(text)
	if text != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?#")) {
		return fault.Field("--jaeger-url", "must be an address such as http://jaeger.example.com:16686, with no password and no query")
	}
	return nil
}
