package main_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/ids"
)

func TestRequestsAreReadExactlyOrRefusedWithTheirCause(t *testing.T) {
	t.Parallel()
	amount := func(text string) string { return `{"meter_id":"m","amount":` + text + `}` }
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		r := serve(t, parts, never)

		for _, c := range []struct {
			name, path, body string
			status           int
			cause            string
		}{
			{"an empty body", "", "", 400, "empty"},
			{"broken JSON", "", `{"meter_id":`, 400, "not JSON"},
			{"a blank meter", "", `{"meter_id":" ","amount":1}`, 400, "meter_id is required"},
			{"a meter that is not text", "", `{"meter_id":7,"amount":1}`, 400, "meter_id must be a string"},
			{"a long meter", "", `{"meter_id":"` + strings.Repeat("表", 65) + `","amount":1}`, 400, "64 characters"},
			{"a NUL", "", `{"meter_id":"a\u0000","amount":1}`, 400, "NUL"},
			{"a line break", "", `{"meter_id":"a\nb","amount":1}`, 400, "control character"},
			{"a vast exponent", "", amount("1e999999"), 400, "not 1e999999"},
			{"Latin-1", "", "{\"meter_id\":\"caf\xe9\",\"amount\":1}", 415, "UTF-8"},
			{"no amount", "", `{"meter_id":"m"}`, 400, "amount is required"},
			{"nothing to pay", "", amount("0.00"), 400, "not 0.00"},
			{"a negative amount", "", amount("-5"), 400, "not -5"},
			{"part of a cent", "", amount("1.005"), 400, "whole cents"},
			{"too much", "", amount("1000000000"), 400, "999999999.99"},
			{"an amount as text", "", amount(`"1,250"`), 400, "must be a number"},
			{"an unknown payment", "", `{"meter_id":"m","amount":1,"payment":"cash"}`, 400, `late, error, not "cash"`},
			{"a cancel of an unknown bill", "/" + ids.NewULID().String() + "/cancel", "", 404, "no bill"},
			{"a cancel of what is not an id", "/%00%ff/cancel", "", 404, "no bill"},
		} {
			res := r.send(t, http.MethodPost, "/bills"+c.path, c.body)
			assert.Equal(t, c.status, res.Status, c.name)
			assert.Contains(t, res.Field("error.message"), c.cause, c.name)
		}
		assert.Equal(t, 404, r.send(t, http.MethodGet, "/bills/7", "").Status)
		assert.Zero(t, r.Count(t, "bills"))

		for text, cents := range map[string]int{"7": 700, "0.07": 7, "19.99": 1999, "1.100": 110, "1.2345E+3": 123450} {
			r.await(t, r.send(t, http.MethodPost, "/bills", amount(text)).Field("data.id"), outcome{status: "succeeded", kept: cents})
		}

		const key = "Idempotency-Key: march"
		first := r.send(t, http.MethodPost, "/bills", `{"meter_id":"电表'1","amount":12.5}`, key)
		require.Equal(t, 202, first.Status, first.Body)
		resaved := "\uFEFF{\r\n\"amount\": 12.50,\r\n\"meter_id\": \"电表'1 \",\r\n\"payment\": \"OK\"\r\n}\r\n"
		assert.Equal(t, first.Body, r.send(t, http.MethodPost, "/bills", resaved, key).Body)
		assert.Equal(t, 422, r.send(t, http.MethodPost, "/bills", `{"meter_id":"电表'1","amount":13}`, key).Status)
		assert.Equal(t, 1, r.Count(t, "bills WHERE meter_id = '电表''1'"))
	})
}

func TestATimeOutMustBePositive(t *testing.T) {
	t.Parallel()
	out, err := exampletest.Embedded(t).Run(t, "-timeout=0")
	require.Error(t, err)
	assert.Contains(t, out, "-timeout must be positive")
}
