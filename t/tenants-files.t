#!/usr/bin/env perl

# $signed_urls_tenant ties a tenant to its files, as part of a root or a cache key.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Tenants;

my ($ACME, $GLOBEX) = qw(acme.example globex.example);
my $t = SignedUrls::Nginx->new->write(key_files($ACME, $GLOBEX), 'srv/refused.html' => 'of no tenant', 'policy.yaml' => <<'END');
tenant: $host
default: { algorithm: jwt, keyDirectory: keys }
exceptions:
  - { path: /public/, algorithm: allow }
END
for my $tenant ($ACME, $GLOBEX) {
    $t->write(map { ("srv/$tenant/$_" => "$tenant $_") } qw(a dir/index.html public/index.html spare.html refused.html missing.html monitor/a any/a off/a));
}
$t->start(<<'END');
proxy_cache_path cache keys_zone=media:1m;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    root srv/$signed_urls_tenant;
    add_header X-Tenant $signed_urls_tenant always;
    add_header X-Cache $upstream_cache_status always;
    location / { }
    location /try/ { try_files $uri /spare.html; }
    location /named/ { try_files $uri @spare; }
    location @spare { try_files /spare.html =404; }
    location /errors/ { error_page 403 /refused.html; error_page 404 /missing.html; }
    location = /refused.html { signed_urls off; internal; }
    location /monitor/ { signed_urls monitor; }
    location /any/ { satisfy any; allow 127.0.0.1; deny all; }
    location /off/ { signed_urls off; }
    location ~ ^/(public/)?prefixed/ {
        rewrite ^ /$signed_urls_tenant$uri break;
        proxy_pass http://127.0.0.1:%%PORT_origin%%;
    }
    location /cached/ {
        proxy_pass http://127.0.0.1:%%PORT_files%%;
        proxy_set_header X-Tenant $signed_urls_tenant;
        proxy_cache media;
        proxy_cache_key $signed_urls_tenant$request_uri;
        proxy_cache_valid 200 1h;
    }
}
server { listen 127.0.0.1:%%PORT_files%%; return 200 "$http_x_tenant $uri"; }
END

sub answer {
    my ($host, $target) = @_;
    my $response = $t->request($target, host => $host);
    return "$response->{code} " . ($response->{body} =~ /<html>/ ? '[' . ($response->{'x-tenant'} // '') . ']' : $response->{body});
}

for my $tenant ($ACME, $GLOBEX) {
    is answer($tenant, jwt_of($tenant, '/a')),        "200 $tenant a",                 "$tenant: root";
    is answer($tenant, jwt_of($tenant, '/dir/')),     "200 $tenant dir/index.html",    "$tenant: index";
    is answer($tenant, '/public/'),                   "200 $tenant public/index.html", "$tenant: index under an allow rule";
    is answer($tenant, jwt_of($tenant, "/$_/a")),     "200 $tenant spare.html",        "$tenant: try_files in /$_/" for qw(try named);
    is answer($tenant, jwt_of($tenant, '/errors/a')), "404 $tenant missing.html",      "$tenant: error_page";
    is answer($tenant, '/errors/a'),                  "403 $tenant refused.html",      "$tenant: the page for a refusal, even under signed_urls off";
    is answer($tenant, "/$_/a"),                      "200 $tenant $_/a",              "$tenant: a refused request that /$_/ serves" for qw(monitor any);
    for my $state (qw(MISS HIT)) {
        is join(' ', @{ $t->request(jwt_of($tenant, '/cached/a', jti => $state), host => $tenant) }{qw(x-cache body)}), "$state $tenant /cached/a", "$tenant: a cache $state";
    }
}

is answer($_, jwt_of($_, '/prefixed/a')), "200 /$_/prefixed/a", "$_: a rewrite puts it in the upstream's path" for $ACME, $GLOBEX;
is answer($ACME, '/public/prefixed/a'), "403 [$ACME]", 'an allow rule must then match the new path too';

my $link = jwt_of($ACME, '/a');
is answer($_, $link), "200 $ACME a", "\$host makes $_ the same tenant" for uc $ACME, "$ACME:8443", "$ACME.", "\U$ACME.:80";
is answer($GLOBEX, $link), "403 [$GLOBEX]", 'a link is refused on the host of another tenant';
is answer($ACME, jwt_of($ACME, "/$GLOBEX/a")), "404 [$ACME]", 'a path does not lead to another tenant';
like answer($ACME, jwt_of($ACME, "/$_/$GLOBEX/a")), qr/^400 /, "nor does /$_/" for '..', '%2e%2e';
like answer($_, $link), qr/^40[03] \[\]$/, 'the host ' . substr($_, 0, 30) . ' is no tenant' for qw(.. . nobody.example [::1]), "$ACME/..", "$ACME..", "${ACME}__k", 'a' x 8000;

is answer('nobody.example', "/$ACME/a"),  '403 []',           'an unknown tenant cannot read the folder above the tenants';
is answer('nobody.example', '/errors/a'), '403 of no tenant', 'its error page comes from that folder';
is answer('nobody.example', "/$_/a"),     '404 []',           "/$_/ lets it through, with an empty variable" for qw(monitor any);
is answer($ACME,            '/off/a'),    '404 []',           'the variable is empty under signed_urls off';

$t->stop;

subtest 'a tenant that is read before the access phase must be the one that is judged' => sub {
    $t->write('mapped.yaml' => "tenant: \$mapped\ndefault: { algorithm: jwt, keyDirectory: keys }", 'error.log' => '')->start(<<'END');
map $arg_t $mapped { "" $host; default $arg_t; }
server {
    listen 127.0.0.1:%%PORT%%;
    server_name *.example;
    root srv;
    location / { signed_urls_config mapped.yaml; rewrite ^ /$signed_urls_tenant$uri? break; }
}
server {
    listen 127.0.0.1:%%PORT_forwarded%%;
    root srv;
    signed_urls_config policy.yaml;
    rewrite ^ /$signed_urls_tenant$uri;
    location / { signed_urls_base_url https://$http_x_forwarded_host; }
}
END
    is answer($ACME, $link),             "200 $ACME a", 'a rewrite that drops the query serves the tenant';
    is answer($ACME, "$link&t=$GLOBEX"), '403 []',      'but not one that only the query names';
    my $forwarded = sub { $t->body($_[1] // $link, port => 'forwarded', host => $_[0], headers => ["X-Forwarded-Host: $ACME"]) };
    is $forwarded->($ACME),   "$ACME a",    "a location's base URL may agree with the server's";
    is $forwarded->($GLOBEX), 'status 403', 'but not name another tenant';
    is $forwarded->('nobody.example', jwt_of($ACME, "/$GLOBEX/a")), 'status 403', 'nor replace an unknown one';
    like $t->log, qr/denied \(\$signed_urls_tenant had another value before the access phase\)/, 'the log says why';
    $t->stop;
};

subtest 'that holds for a value read where no policy, or another one, applies' => sub {
    $t->write('error.log' => '', 'open.yaml' => "tenant: \$host\ndefault: { algorithm: allow }",
        'header.yaml' => "tenant: \$http_x_tenant\ndefault: { algorithm: jwt, keyDirectory: keys }")->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    root srv;
    rewrite ^ /$signed_urls_tenant$uri;
    location / { signed_urls_config policy.yaml; }
}
server {
    listen 127.0.0.1:%%PORT_two%%;
    root srv;
    location / { signed_urls_config open.yaml; try_files /none /internal/$signed_urls_tenant/a; }
    location /internal/ { internal; signed_urls_config header.yaml; alias srv/; }
}
server {
    listen 127.0.0.1:%%PORT_back%%;
    root srv;
    location / { signed_urls_config header.yaml; try_files /none /open; }
    location /open { internal; signed_urls_config open.yaml; rewrite ^ /internal/$signed_urls_tenant/a last; }
    location /internal/ { internal; signed_urls_config header.yaml; alias srv/; }
}
END
    is $t->body(jwt_of($ACME, "/$GLOBEX/a"), host => $ACME), 'status 403', 'an empty value from a server without a policy';
    for my $port (qw(two back)) {
        my $for_host = sub { $t->body($link, port => $port, host => $_[0], headers => ["X-Tenant: $ACME"]) };
        is $for_host->($ACME),   "$ACME a",    "$port: two policies may agree on the tenant";
        is $for_host->($GLOBEX), 'status 403', "$port: but not differ";
    }
    $t->stop;
};

subtest "the docs' tenant in the first segment of the path" => sub {
    my ($map) = slurp("$ROOT/docs/tenants.md") =~ /^(map .*)$/m;
    $t->write('error.log' => '', "srv/$ACME/tv/a.m3u8" => "#EXTM3U\n", "srv/$ACME/tv/1.ts" => 'segment',
        'path.yaml' => "tenant: \$path_tenant\ndefault: { algorithm: jwt, keyDirectory: keys, session: { secret: session-secret, carrier: path } }");
    $t->start("$map server { listen 127.0.0.1:%%PORT%%; root srv; signed_urls_config path.yaml; }");
    is $t->body(jwt_of($ACME, "/$ACME/a")),   "$ACME a",    'a link gets its file';
    is $t->body(jwt_of($ACME, "/$GLOBEX/a")), 'status 403', "and not another tenant's";
    my $playlist = $t->request(jwt_of($ACME, "/$ACME/tv/a.m3u8"))->{location};
    is $t->body($playlist =~ s{^http://[^/]+}{}r =~ s/a\.m3u8/1.ts/r), 'segment', 'a grant in the path works';
    $t->stop;
};

done_testing;
