//go:build extras

package web

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/devices"
	"github.com/go-rod/rod/lib/proto"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

// chromium looks where scripts/extras.sh does. Rod's own launcher is not used, since it may download a browser.
func chromium(t *testing.T) string {
	if program := os.Getenv("FENCEPOST_TEST_CHROMIUM"); program != "" {
		return program
	}
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"} {
		if program, err := exec.LookPath(name); err == nil {
			return program
		}
	}
	t.Fatal("Chromium is not on PATH; run `make test-extras`, or set FENCEPOST_TEST_CHROMIUM")
	return ""
}

// tab is a page, and what the browser has said of it.
type tab struct {
	*rod.Page
	t          *testing.T
	mu         sync.Mutex
	urls       []string
	complaints []string
}

func openTab(t *testing.T, url string) *tab {
	profile, err := os.MkdirTemp("", "fencepost-chromium-")
	check(t, err)
	t.Cleanup(func() {
		testenv.Eventually(t, "the browser lets go of its profile", func() bool { return os.RemoveAll(profile) == nil })
	})
	args := []string{
		"--headless", "--remote-debugging-port=0", "--user-data-dir=" + profile, "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic", "--no-first-run",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "about:blank",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	process := testenv.Process(t, chromium(t), args)
	var control string
	testenv.Eventually(t, "the browser listens", func() bool {
		control = regexp.MustCompile(`ws://127\.0\.0\.1:\S+\n`).FindString(process.Output())
		return control != "" || process.Exited()
	})
	if control == "" {
		t.Fatal("the browser exited")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	browser := rod.New().Context(ctx).ControlURL(strings.TrimSpace(control)).DefaultDevice(devices.Clear)
	t.Cleanup(cancel)
	check(t, browser.Connect())
	t.Cleanup(func() { _ = browser.Close() })
	page, err := browser.Page(proto.TargetCreateTarget{})
	check(t, err)

	b := &tab{Page: page, t: t}
	note := func(list *[]string, text string) {
		b.mu.Lock()
		defer b.mu.Unlock()
		*list = append(*list, text)
	}
	go page.EachEvent(
		func(e *proto.NetworkRequestWillBeSent) { note(&b.urls, e.Request.URL) },
		func(e *proto.RuntimeExceptionThrown) { note(&b.complaints, e.ExceptionDetails.Exception.Description) },
		func(e *proto.LogEntryAdded) {
			if e.Entry.Source != proto.LogLogEntrySourceNetwork && e.Entry.Level == proto.LogLogEntryLevelError {
				note(&b.complaints, e.Entry.Text)
			}
		},
	)()
	t.Cleanup(func() { b.checkConduct(url) })
	b.resize(1200, "light")
	check(t, page.Navigate(url))
	return b
}

func (b *tab) checkConduct(origin string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.complaints) > 0 || len(b.urls) == 0 {
		b.t.Errorf("the browser made %d requests, and complained of %q", len(b.urls), b.complaints)
	}
	for _, url := range b.urls {
		if !strings.HasPrefix(url, origin+"/") || strings.Contains(url, "?") || strings.Contains(url, "s3cret") {
			b.t.Errorf("the page asked for %s", url)
		}
	}
}

func (b *tab) resize(width int, scheme string) {
	check(b.t, b.SetViewport(&proto.EmulationSetDeviceMetricsOverride{Width: width, Height: 800, DeviceScaleFactor: 1}))
	check(b.t, proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: scheme}}}.Call(b))
}

// eval returns a JavaScript expression's value as text.
func (b *tab) eval(expression string) string {
	b.t.Helper()
	result, err := b.Eval(`() => String(` + expression + `)`)
	check(b.t, err)
	return result.Value.Str()
}

// await waits for a visible element to hold each text.
func (b *tab) await(id string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		testenv.Eventually(b.t, "#"+id+" shows "+text, func() bool {
			result, err := b.Eval(`(id) => { const e = document.getElementById(id); return e?.checkVisibility() ? e.innerText : "" }`, id)
			return err == nil && strings.Contains(strings.Join(strings.Fields(result.Value.Str()), " "), text)
		})
	}
}

func (b *tab) find(selector string) *rod.Element {
	b.t.Helper()
	element, err := b.Timeout(time.Minute).Element(selector)
	check(b.t, err)
	return element
}

func (b *tab) submit(form, field, text string) {
	b.t.Helper()
	input := b.find(field)
	check(b.t, input.SelectAllText())
	check(b.t, input.Input(text))
	check(b.t, b.find(form+" button").Click(proto.InputMouseButtonLeft, 1))
}

// checkLayouts looks for overflow, and keeps screenshots in the directory that FENCEPOST_TEST_SCREENSHOTS names.
func (b *tab) checkLayouts(name string) {
	backgrounds := map[string]bool{}
	for _, layout := range []struct {
		name, scheme string
		width        int
	}{{"narrow", "light", 360}, {"dark", "dark", 1200}, {"light", "light", 1200}} {
		b.resize(layout.width, layout.scheme)
		if extra := b.eval(`document.documentElement.scrollWidth - innerWidth`); extra != "0" {
			b.t.Errorf("%s, %s: the page is %s pixels too wide", name, layout.name, extra)
		}
		backgrounds[b.eval(`getComputedStyle(document.body).backgroundColor`)] = true
		if dir := os.Getenv("FENCEPOST_TEST_SCREENSHOTS"); dir != "" {
			image, err := b.Screenshot(true, nil)
			check(b.t, err)
			check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+layout.name+".png"), image, 0o644))
		}
	}
	if len(backgrounds) != 2 {
		b.t.Errorf("want a light and a dark background, got %v", backgrounds)
	}
}
