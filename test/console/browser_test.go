// Package console_test uses the console of the built binaries as an operator does,
// in Chromium, and as an anonymous user or a script does, over plain HTTP calls.
package console_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// chromium is started by the first test that needs it, and serves all.
var chromium struct {
	once sync.Once
	ctx  context.Context
	stop func()
	err  error
}

func TestMain(m *testing.M) {
	defer func() {
		if chromium.stop != nil {
			chromium.stop()
		}
	}()
	m.Run()
}

func startChromium(path string) {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.IgnoreCertErrors) // each gateway has a CA of its own
	allocator, stopAllocator := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, stop := chromedp.NewContext(allocator)
	chromium.ctx, chromium.stop, chromium.err = ctx, func() { stop(); stopAllocator() }, chromedp.Do(ctx)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ownerKey(g *harness.Gateway) string { return must(client.LoadProfile(g.Profile)).APIKey }

func newKey(g *harness.Gateway, role apiv1.Role) *apiv1.CreateKeyResponse {
	return must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{Name: "night-shift", Role: role}))
}

// tab is a browser's tab, with cookies of its own. Anything that reaches its
// JavaScript console fails the test.
type tab struct {
	t    *testing.T
	ctx  context.Context
	base string
}

// newTab lets pass only the messages that have one of the expected texts.
func newTab(t *testing.T, base string, expected ...string) *tab {
	t.Helper()
	path := testbed.Program(t, "chromium")
	if chromium.once.Do(func() { startChromium(path) }); chromium.err != nil {
		t.Fatal(chromium.err)
	}
	ctx, closeTab := chromedp.NewContext(chromium.ctx, chromedp.WithNewBrowserContext())
	messages := chromedp.Console(ctx)
	var reading sync.WaitGroup
	t.Cleanup(func() { closeTab(); reading.Wait() })
	reading.Go(func() {
	next:
		for m, err := range messages {
			for _, text := range expected {
				if strings.Contains(m.Text, text) {
					continue next
				}
			}
			if err == nil && m.Type != chromedp.ConsoleDebug {
				t.Errorf("the browser's console has %s, at %s", m, m.URL)
			}
		}
	})
	b := &tab{t, ctx, base}
	must(chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true}))
	b.do(chromedp.EmulateViewport(1280, 800))
	return b
}

// signedIn is a tab on the fleet page.
func signedIn(t *testing.T, g *harness.Gateway, key string, expected ...string) *tab {
	t.Helper()
	b := newTab(t, "https://"+g.APIAddr, expected...)
	b.open("/")
	b.fill("[name=key]", key)
	b.click("button.primary")
	b.see("#link", "live")
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, 90*time.Second)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatalf("%v; the page says:\n%s", err, b.text("body"))
	}
}

func (b *tab) open(path string) {
	b.t.Helper()
	b.do(chromedp.Navigate(b.base + path))
}

func quoted(s string) string { return string(must(json.Marshal(s))) }

// eval is the zero value while one page gives way to the next.
func eval[T any](b *tab, format string, args ...any) T {
	value, _ := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
	return value
}

func (b *tab) text(selector string) string {
	return eval[string](b, `document.querySelector(%s)?.innerText ?? ""`, quoted(selector))
}

func (b *tab) count(selector string) int {
	return eval[int](b, `document.querySelectorAll(%s).length`, quoted(selector))
}

func (b *tab) until(what string, cond func() bool) {
	b.t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !cond(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("never saw %s; the page says:\n%s", what, b.text("body"))
		}
	}
}

// see waits until an element has a text. The link's must be all of its text.
func (b *tab) see(selector, text string) {
	b.t.Helper()
	b.until(text+" in "+selector, func() bool {
		has := b.text(selector)
		return has == text || selector != "#link" && strings.Contains(has, text)
	})
}

// middle waits for an element that the mouse can reach, and says where it is.
func (b *tab) middle(selector string) (x, y float64) {
	b.t.Helper()
	var at []float64
	b.until(selector, func() bool {
		at = eval[[]float64](b, `(e => {
			if (document.readyState !== "complete" || !e?.checkVisibility()) return [];
			e.scrollIntoView({block: "nearest"});
			const box = e.getBoundingClientRect();
			return [box.x + box.width / 2, box.y + box.height / 2];
		})(document.querySelector(%s))`, quoted(selector))
		return len(at) == 2
	})
	return at[0], at[1]
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.MouseClickXY(b.middle(selector)))
}

func (b *tab) fill(selector, text string) {
	b.t.Helper()
	b.middle(selector)
	eval[string](b, `document.querySelector(%s).value = %s`, quoted(selector), quoted(text))
}

// mark returns a check that the page has not been loaded again since.
func (b *tab) mark() (check func()) {
	eval[bool](b, `window.marked = true`)
	return func() {
		b.t.Helper()
		if !eval[bool](b, `window.marked === true`) {
			b.t.Error("the page was loaded again")
		}
	}
}

// markup has no space or slash, so an agent may take it as its name.
const markup = `"'><img><h1>x<svg><script>alert(1)`

// inert checks that markup is on the page as text, and nowhere as elements.
func (b *tab) inert(selector string) {
	b.t.Helper()
	b.see(selector, markup)
	if n := b.count("main img, main script, main h1 svg"); n > 0 {
		b.t.Errorf("markup has made %d elements at %s", n, eval[string](b, "location.href"))
	}
}

// value is the text in a field of a form.
func (b *tab) value(selector string) string {
	return eval[string](b, `document.querySelector(%s)?.value ?? ""`, quoted(selector))
}

func (b *tab) html() string { return eval[string](b, "document.documentElement.outerHTML") }

// leave runs a script that leads to another page, and waits until that page has loaded.
func (b *tab) leave(script string) {
	b.t.Helper()
	b.until("the page", func() bool { return eval[bool](b, `document.readyState === "complete"`) })
	// A page that comes back from the browser's cache must lose its mark.
	eval[bool](b, `(window.left = true, addEventListener("pagehide", () => window.left = false), setTimeout(() => %s), true)`, script)
	b.until("the page after "+script, func() bool { return eval[bool](b, `!window.left && document.readyState === "complete"`) })
}

func (b *tab) back() {
	b.t.Helper()
	b.leave("history.back()")
}

// reload sends a form again if the browser would, as a user does who agrees to the browser's question.
func (b *tab) reload() {
	b.t.Helper()
	b.do(chromedp.Reload())
}

// follow clicks a link or a button that leads to another page, and waits for that page.
func (b *tab) follow(selector string) {
	b.t.Helper()
	b.middle(selector)
	b.leave(fmt.Sprintf("document.querySelector(%s).click()", quoted(selector)))
}

// lacks checks that an element has none of the texts.
func (b *tab) lacks(selector string, texts ...string) {
	b.t.Helper()
	has := b.text(selector)
	for _, text := range texts {
		if strings.Contains(has, text) {
			b.t.Errorf("%s has %q:\n%s", selector, text, has)
		}
	}
}

// notGreen checks that nothing in an element has the colour of success.
func (b *tab) notGreen(selector string) {
	b.t.Helper()
	if b.count(selector+" .ok") > 0 {
		b.t.Errorf("%s is green:\n%s", selector, b.text(selector))
	}
}

const phoneWidth = 390

func (b *tab) usePhone() { b.do(chromedp.EmulateViewport(phoneWidth, 800)) }
