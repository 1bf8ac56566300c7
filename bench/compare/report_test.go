package main

import (
	"encoding/xml"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/bench/internal/figures"
)

func addRounds(s *figures.Section, server string, metric figures.Metric, values ...float64) {
	for _, value := range values {
		s.Add(figures.Key{Case: figures.Parallel, Server: server, Metric: metric}, value)
	}
}

func TestVerdicts(t *testing.T) {
	for want, c := range map[string]struct{ floor, errors []float64 }{
		"met":                       {floor: []float64{100, 1000, 1}},
		"missed":                    {floor: []float64{100, 102}},
		"missed: there were errors": {floor: []float64{100}, errors: []float64{0, 1, 0}},
		"missed: not measured":      {},
	} {
		s := new(figures.Section)
		addRounds(s, figures.Fedgate, figures.Rate, 90, 5, 91)
		addRounds(s, figures.Fedgate, figures.Errors, c.errors...)
		addRounds(s, figures.Floor, figures.Rate, c.floor...)
		if v := targets()[0].judge(s); v.Outcome != want {
			t.Errorf("got %+v, want %q", v, want)
		}
	}
	if under(1).holds(1) || !under(1).holds(0) || !atMost(1).holds(1) || atMost(1).holds(2) {
		t.Error("an upper bound is wrong")
	}
	for _, target := range targets() {
		if !slices.ContainsFunc(sections(), func(s section) bool { return s.name == target.section }) {
			t.Errorf("no section measures %q", target.text)
		}
	}
}

func TestNumber(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 0.00004: "0", 0.8996: "0.9", 4.567: "4.57", 999.9: "1,000", 1234567: "1,230,000"} {
		if got := number(value); got != want {
			t.Errorf("%v is written %q, want %q", value, got, want)
		}
	}
}

func TestPageAndChart(t *testing.T) {
	s := new(figures.Section)
	addRounds(s, figures.Floor, figures.Rate, 50_000)
	addRounds(s, "a <peer>", figures.Rate, 10_000)
	storms := new(figures.Section)
	for metric, value := range map[figures.Metric]float64{figures.Seconds: 1.5, figures.Errors: 3} {
		storms.Add(figures.Key{Case: figures.Arrival, Server: figures.TLS, Metric: metric}, value)
	}
	r := &report{Sections: map[string]*figures.Section{"referrals": s, "storms": storms}, Rounds: defaultRounds, Duration: defaultDuration}
	r.judge()
	if r.complete() {
		t.Error("a run of two sections would be published")
	}

	page, err := os.ReadFile("../../" + docsDir + "/" + pageFile)
	if err != nil {
		t.Fatal(err)
	}
	once, err := splice(string(page), r.markdown())
	if twice, _ := splice(once, r.markdown()); err != nil || twice != once || !strings.Contains(once, "Ganesha not measured; fedgate with Kerberos not measured; fedgate with TLS 1.5 (3 errors)") {
		t.Errorf("got %v and:\n%s", err, once)
	}
	if tables := r.sectionTables(); !strings.Contains(tables, "| 16 x 1 | floor    |   50,000 |") {
		t.Errorf("got:\n%s", tables)
	}
	if strings.Contains(once, "missed") || !strings.Contains(r.targetTable(), "missed") {
		t.Error("verdicts belong in the run's own output, and not on the page")
	}
	if _, err := splice("no markers\n", ""); err == nil {
		t.Error("a page without markers was accepted")
	}

	var chart struct {
		Bars []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(r.chart()), &chart); err != nil || len(chart.Bars) != 3 || chart.Bars[1].Width != "150" || chart.Bars[2].Width != "30" {
		t.Errorf("got %+v, %v", chart, err)
	}
}
