<?php

/**
 * A WHMCS provisioning module that keeps a Kube-DC organization's plan in step with its service.
 *
 * Copy this folder to modules/servers/. docs/payments.md has the set-up and the protocol.
 */

if (!defined('WHMCS')) {
    die('This file is loaded by WHMCS.');
}

const KUBEDC_TIMEOUT_SECONDS = 30;

function kubedc_MetaData(): array
{
    return [
        'DisplayName' => 'Kube-DC',
        'APIVersion' => '1.1',
        'RequiresServer' => true,
        'DefaultNonSSLPort' => '80',
        'DefaultSSLPort' => '443',
    ];
}

function kubedc_ConfigOptions(): array
{
    return ['Plan' => ['Type' => 'text', 'Size' => '30', 'Description' => "The plan's id, such as pro-pool"]];
}

function kubedc_CreateAccount(array $params): string
{
    return kubedc_call('create', $params);
}

function kubedc_SuspendAccount(array $params): string
{
    return kubedc_call('suspend', $params);
}

function kubedc_UnsuspendAccount(array $params): string
{
    return kubedc_call('unsuspend', $params);
}

function kubedc_TerminateAccount(array $params): string
{
    return kubedc_call('terminate', $params);
}

function kubedc_ChangePackage(array $params): string
{
    return kubedc_call('change-package', $params);
}

function kubedc_Renew(array $params): string
{
    return kubedc_call('renew', $params);
}

/** Returns "success", or the error for WHMCS to show. */
function kubedc_call(string $action, array $params): string
{
    $body = $reply = '';
    try {
        $body = kubedc_body($action, $params);
        $reply = kubedc_post(kubedc_url($params), kubedc_headers($body, $params), $body);
        $answer = json_decode($reply, true);
        if (($answer['success'] ?? false) !== true) {
            throw new RuntimeException($answer['error']['message'] ?? 'The billing API did not answer. Check the hostname.');
        }
        $result = 'success';
    } catch (Throwable $error) {
        // WHMCS shows this as HTML, and it may repeat what a client typed.
        $result = htmlspecialchars($error->getMessage(), ENT_NOQUOTES | ENT_SUBSTITUTE);
    }
    if (function_exists('logModuleCall')) {
        logModuleCall('kubedc', $action, $body, $reply, $result);
    }
    return $result;
}

function kubedc_body(string $action, array $params): string
{
    $organization = trim(array_change_key_case($params['customfields'] ?? [])['organization'] ?? '');
    if ($organization === '') {
        throw new RuntimeException("The service has no organization. Fill in its custom field Organization.");
    }
    $now = gettimeofday();
    return json_encode([
        'action' => $action,
        'serviceId' => (string) ($params['serviceid'] ?? ''),
        'clientId' => (string) ($params['userid'] ?? ''),
        'organization' => $organization,
        'sequence' => $now['sec'] * 1000000 + $now['usec'],
        'plan' => trim($params['configoption1'] ?? ''),
        'options' => (object) array_map('strval', $params['configoptions'] ?? []),
    ], JSON_THROW_ON_ERROR | JSON_INVALID_UTF8_SUBSTITUTE);
}

function kubedc_url(array $params): string
{
    $host = trim($params['serverhostname'] ?? '');
    if (!preg_match('/^([A-Za-z0-9.-]+)(?::(\d+))?$/D', $host, $parts)) {
        throw new RuntimeException("The server's hostname must be a plain name, such as billing.example.com.");
    }
    // Only a server on this machine is reached without TLS.
    $plain = empty($params['serversecure']) && in_array($parts[1], ['localhost', '127.0.0.1'], true);
    $port = (int) ($parts[2] ?? $params['serverport'] ?? 0);
    return ($plain ? 'http' : 'https') . "://$parts[1]" . ($port ? ":$port" : '') . '/api/billing/webhook';
}

function kubedc_headers(string $body, array $params): array
{
    $secret = trim($params['serveraccesshash'] ?? '');
    if ($secret === '') {
        throw new RuntimeException("The server has no access hash. Set it to WHMCS_WEBHOOK_SECRET.");
    }
    $time = time();
    $signature = hash_hmac('sha256', "$time.$body", $secret);
    return ['Content-Type: application/json', "X-Kubedc-Signature: t=$time,v1=$signature"];
}

/** Many WHMCS hosts turn allow_url_fopen off, and a bare PHP has no curl. Neither way follows a redirect. */
function kubedc_post(string $url, array $headers, string $body): string
{
    if (function_exists('curl_init')) {
        $curl = curl_init($url);
        curl_setopt_array($curl, [
            CURLOPT_POSTFIELDS => $body,
            CURLOPT_HTTPHEADER => $headers,
            CURLOPT_RETURNTRANSFER => true,
            CURLOPT_TIMEOUT => KUBEDC_TIMEOUT_SECONDS,
        ]);
        $reply = curl_exec($curl);
        $cause = curl_error($curl);
    } else {
        $reply = @file_get_contents($url, false, stream_context_create(['http' => [
            'method' => 'POST',
            'header' => $headers,
            'content' => $body,
            'timeout' => KUBEDC_TIMEOUT_SECONDS,
            'follow_location' => 0,
            'ignore_errors' => true,
        ]]));
        $cause = error_get_last()['message'] ?? '';
    }
    if ($reply === false) {
        throw new RuntimeException("Cannot reach $url ($cause). Check the server in WHMCS, and try again.");
    }
    return $reply;
}
