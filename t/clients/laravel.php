<?php
// Signs with Laravel's own URL generator: php laravel.php KEY absolute|relative EXPIRES FILE [NAME=VALUE...]
// The FILE / stands for the root route.

require_once 'Illuminate/Routing/autoload.php';

use Illuminate\Http\Request;
use Illuminate\Routing\{Route, RouteCollection, UrlGenerator};

[, $key, $kind, $expires, $file] = $argv;
parse_str(implode('&', array_slice($argv, 5)), $parameters);

$routes = new RouteCollection();
$routes->add(new Route(['GET'], 'files/{file}', ['as' => 'file']));
$routes->add(new Route(['GET'], '/', ['as' => 'root']));
[$route, $parameters] = $file === '/' ? ['root', $parameters] : ['file', ['file' => $file] + $parameters];
$urls = new UrlGenerator($routes, Request::create('https://cdn.example.com/'));
$urls->setKeyResolver(fn () => $key);
echo $urls->signedRoute($route, $parameters, $expires ? new DateTime("@$expires") : null, $kind === 'absolute');
