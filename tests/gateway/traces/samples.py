import json

VIDUR_HEADER = "arrived_at,num_prefill_tokens,num_decode_tokens\n"
VIDUR = VIDUR_HEADER + "0,1200,10\n1.5,30,2000\n62.25,7,3\n"
EXPECTED = [(0, 1200, 10), (1.5, 30, 2000), (62.25, 7, 3)]


def triples(requests):
    return [(each.arrival_s, each.prompt_tokens, each.output_tokens) for each in requests]


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)
