<?php

declare(strict_types=1);

namespace Yakgate;

/**
 * A client of yakgate's REST API. It repeats a call only when the gateway
 * certainly did nothing, or when twice is the same as once.
 */
final class Client
{
    /** One long poll is shorter than the usual idle limit of a proxy. */
    private const POLL_SECONDS = 25;
    private const CALL_SECONDS = 30;

    private readonly \CurlHandle $curl;
    private readonly \SensitiveParameterValue $apiKey;

    /**
     * @param string $address HOST:PORT of the API listener
     * @param string $ca the PEM of the gateway's CA, or empty for a certificate that the system trusts
     * @param float $retrySeconds how long a call goes on trying after its first failure
     */
    public function __construct(
        private readonly string $address,
        #[\SensitiveParameter] string $apiKey,
        private readonly string $ca = '',
        private readonly float $retrySeconds = 30,
    ) {
        if (!preg_match('/^[!-~]+$/D', trim($apiKey))) {
            throw new \InvalidArgumentException('the API key must be one word of printable ASCII');
        }
        if (!preg_match('/^[\w.:\[\]-]+:\d+$/D', $address)) {
            throw new \InvalidArgumentException('the address must be HOST:PORT, such as gateway.example.com:7444');
        }
        $this->apiKey = new \SensitiveParameterValue(trim($apiKey));
        $this->curl = curl_init();
    }

    /** Reads a profile, such as a gateway's admin.json. */
    public static function fromProfile(string $path, float $retrySeconds = 30): self
    {
        $text = is_readable($path) ? (string) file_get_contents($path) : '';
        $profile = json_decode(preg_replace('/^\xEF\xBB\xBF/', '', $text), true);
        if (!is_string($profile['address'] ?? null) || !is_string($profile['api_key'] ?? null)) {
            throw new \InvalidArgumentException("$path must be a readable JSON file with address, ca and api_key");
        }
        return new self($profile['address'], $profile['api_key'], $profile['ca'] ?? '', $retrySeconds);
    }

    /**
     * Stores a job, and returns once it is durable.
     *
     * @param array<string, mixed>|\stdClass $args write an empty object inside as `new \stdClass`
     * @param ?string $key random if null, which covers a lost reply but not a crash of this process
     * @param array<string, mixed> $fields more of the request: timeout_sec, lane, after, metadata, …
     * @throws ApiError with ERR_OUTCOME_UNKNOWN if it may be stored: repeat it with details['idempotency_key']
     */
    public function enqueue(
        string $server,
        string $type,
        #[\SensitiveParameter] array|\stdClass $args = [],
        ?string $key = null,
        array $fields = [],
    ): Job {
        $key ??= $fields['idempotency_key'] ?? bin2hex(random_bytes(16));
        if ($key === '') {
            throw new \InvalidArgumentException('an empty key would make a new job on each retry; pass null for a random one');
        }
        $fields['metadata'] = (object) ($fields['metadata'] ?? []);
        $request = ['server_id' => $server, 'type' => $type, 'args' => (object) $args, 'idempotency_key' => $key];
        return new Job($this->call('POST', '/v1/jobs', body: $request + $fields));
    }

    public function job(string $id): Job
    {
        return new Job($this->call('GET', '/v1/jobs/' . rawurlencode($id)));
    }

    /** Returns the job once it has ended or become unknown, or as it is when the time is up. */
    public function wait(string $id, float $seconds = 300): Job
    {
        $deadline = self::clock() + $seconds;
        do {
            $timeout = sprintf('%.3Fs', max(0.001, min(self::POLL_SECONDS, $deadline - self::clock())));
            $job = new Job($this->call('GET', '/v1/jobs/' . rawurlencode($id) . '/wait', ['timeout' => $timeout]));
        } while (!$job->state->ended() && $job->state !== JobState::Unknown && self::clock() < $deadline);
        return $job;
    }

    /** Asks for a job to be cancelled. Its state says what really happened. */
    public function cancel(string $id, string $reason = ''): Job
    {
        return new Job($this->call('POST', '/v1/jobs/' . rawurlencode($id) . '/cancel', body: ['reason' => $reason]));
    }

    /**
     * Every matching job, newest first.
     *
     * @param array<string, mixed> $query server_id, type, states (a list), metadata (a map), page_size
     * @return \Generator<int, Job>
     */
    public function jobs(array $query = []): \Generator
    {
        foreach ($this->all('/v1/jobs', 'jobs', $query) as $json) {
            yield new Job($json);
        }
    }

    /** @return \Generator<int, Agent> */
    public function agents(string $selector = ''): \Generator
    {
        foreach ($this->all('/v1/agents', 'agents', ['selector' => $selector]) as $json) {
            yield new Agent($json);
        }
    }

    /**
     * The items of any list, from all its pages.
     *
     * @param array<string, mixed> $query
     * @return \Generator<int, array<string, mixed>>
     */
    public function all(string $path, string $field, array $query = []): \Generator
    {
        do {
            $page = $this->call('GET', $path, $query);
            foreach ($page[$field] as $item) {
                yield $item;
            }
        } while (($query['page_token'] = $page['next_page_token']) !== '');
    }

    /**
     * Calls any route. A body with an idempotency_key is safe to repeat.
     *
     * @param array<string, mixed> $query
     * @param array<string, mixed> $body
     * @return array<string, mixed>
     * @throws ApiError
     */
    public function call(string $method, string $path, array $query = [], #[\SensitiveParameter] array $body = []): array
    {
        $url = rtrim("https://$this->address/" . ltrim($path, '/') . '?' . self::queryString($query), '?');
        $json = $method === 'GET' ? null : json_encode((object) $body, JSON_THROW_ON_ERROR | JSON_UNESCAPED_SLASHES | JSON_UNESCAPED_UNICODE);
        $key = $body['idempotency_key'] ?? '';
        $inDoubt = false;
        for ($pause = 0.1; ; $pause = min(2 * $pause, 2)) {
            $reply = $this->send($method, $url, $json, $mayHaveActed);
            if (is_array($reply)) {
                return $reply;
            }
            $inDoubt = $inDoubt || ($mayHaveActed && $method !== 'GET');
            $deadline ??= self::clock() + $this->retrySeconds;
            $wait = (int) ($reply->details['retry_after_ms'] ?? 0) / 1000 + $pause * random_int(50, 100) / 100;
            if (!$reply->retryable || ($inDoubt && $key === '') || self::clock() + $wait > $deadline) {
                throw $inDoubt && $reply->errorCode !== 'ERR_CONFLICT' ? self::doubt($reply, $key) : $reply;
            }
            usleep((int) ($wait * 1e6));
        }
    }

    private static function doubt(ApiError $cause, string $key): ApiError
    {
        $message = $cause->getMessage() . '; the request may have been carried out, ';
        return $key === ''
            ? new ApiError('ERR_OUTCOME_UNKNOWN', $message . 'so look before you repeat it')
            : new ApiError('ERR_OUTCOME_UNKNOWN', $message . 'and is safe to repeat with its key', true, ['idempotency_key' => $key]);
    }

    /** @return array<string, mixed>|ApiError */
    private function send(string $method, string $url, #[\SensitiveParameter] ?string $json, ?bool &$mayHaveActed): array|ApiError
    {
        curl_reset($this->curl);
        curl_setopt_array($this->curl, [
            CURLOPT_URL => $url,
            CURLOPT_CUSTOMREQUEST => $method,
            CURLOPT_HTTPHEADER => ['Authorization: Bearer ' . $this->apiKey->getValue(), 'Content-Type: application/json', 'Expect:'],
            CURLOPT_RETURNTRANSFER => true,
            CURLOPT_CONNECTTIMEOUT => self::CALL_SECONDS,
            CURLOPT_TIMEOUT => self::CALL_SECONDS + self::POLL_SECONDS,
            // When a connection that it has reused dies, curl sends the request again unasked.
            CURLOPT_FRESH_CONNECT => $method !== 'GET',
        ] + ($json === null ? [] : [CURLOPT_POSTFIELDS => $json]) + ($this->ca === '' ? [] : [CURLOPT_CAINFO_BLOB => $this->ca]));
        $text = curl_exec($this->curl);
        if ($text === false) {
            $mayHaveActed = curl_getinfo($this->curl, CURLINFO_REQUEST_SIZE) > 0;
            $reason = curl_error($this->curl);
            return in_array(curl_errno($this->curl), [CURLE_SSL_CACERT, CURLE_SSL_CACERT_BADFILE], true)
                ? new ApiError('ERR_UNAUTHORIZED', "the certificate of $this->address is not trusted ($reason); check the address and the CA")
                : new ApiError('ERR_UNAVAILABLE', "no answer from the gateway at $this->address ($reason)", true);
        }
        $status = curl_getinfo($this->curl, CURLINFO_RESPONSE_CODE);
        $reply = json_decode($text, true, flags: JSON_BIGINT_AS_STRING);
        if ($status === 200 && is_array($reply)) {
            return $reply;
        }
        if (isset($reply['error']['code'])) {
            $mayHaveActed = $status >= 500;
            return ApiError::fromJson($reply['error']);
        }
        $mayHaveActed = true;
        return new ApiError('ERR_UNAVAILABLE', "$this->address answered $status, and not as a gateway does; check any proxy on the way", $status >= 500);
    }

    /** @param array<string, mixed> $query */
    private static function queryString(array $query): string
    {
        $pairs = [];
        foreach ($query as $name => $values) {
            $values = is_array($values) ? $values : [$values];
            foreach ($values as $index => $value) {
                $text = match (true) {
                    $value instanceof JobState => $value->value,
                    is_bool($value) => var_export($value, true),
                    default => (string) $value,
                };
                $pairs[] = rawurlencode(array_is_list($values) ? $name : "{$name}[$index]") . '=' . rawurlencode($text);
            }
        }
        return implode('&', $pairs);
    }

    private static function clock(): float
    {
        return hrtime(true) / 1e9;
    }
}
