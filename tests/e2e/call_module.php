<?php

// Calls one function of the WHMCS module as WHMCS does: call_module.php FUNCTION < params.json

define('WHMCS', true);
require __DIR__ . '/../../deploy/whmcs/kubedc/kubedc.php';

function logModuleCall(...$logged): void
{
    fwrite(STDERR, json_encode($logged));
}

echo json_encode(("kubedc_$argv[1]")(json_decode(stream_get_contents(STDIN), true)));
