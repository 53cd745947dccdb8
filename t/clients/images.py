"""Signs an image's URL: images.py imgproxy|thumbor KEY SALT URL"""

import sys

from imgproxy import ImgProxy
from libthumbor import CryptoURL

server, key, salt, url = sys.argv[1:]
if server == "imgproxy":
    print(ImgProxy(url, key=key, salt=salt, width=300, height=200), end="")
else:
    print(CryptoURL(key).generate(image_url=url, width=300, height=200, smart=True), end="")
