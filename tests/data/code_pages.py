"""Short tables in legacy code pages: for each language, its pages, column names and labels."""

LANGUAGES = {
    "Russian": ("cp1251 koi8-r cp866", "город вес", "Москва Казань Омск Тверь"),
    "Ukrainian": ("cp1251", "місто ціна", "Київ Львів Одеса Харків"),
    "Bulgarian": ("cp1251", "град доход", "София Варна Русе Бургас"),
    "Polish": ("cp1250 iso8859-2", "miejscowość długość", "Łódź Gdańsk Wrocław Świdnica"),
    "Czech": ("cp1250 iso8859-2", "město výška", "Plzeň Děčín Třebíč Šumperk"),
    "Hungarian": ("cp1250", "város hőmérséklet", "Győr Pécs Gödöllő Nagykőrös"),
    "Croatian": ("cp1250", "općina težina", "Čakovec Šibenik Đakovo Poreč"),
    "Greek": ("cp1253 iso8859-7", "πόλη βάρος", "Αθήνα Πάτρα Άρτα Βόλος"),
    "Turkish": ("cp1254", "şehir ağırlık", "İzmir Muğla Eskişehir Aydın"),
    "Chinese": ("gbk", "城市 温度", "北京 上海 广州 深圳"),
    "Traditional Chinese": ("big5", "城市 溫度", "臺北 高雄 新竹 花蓮"),
    "Japanese": ("cp932 euc_jp", "都市 気温", "東京 大阪 札幌 さいたま"),
    "Korean": ("cp949", "도시 기온", "서울 부산 대구 인천"),
    "German": ("cp1252", "Gebäude Größe", "Köln München Gießen Jülich"),
    "French": ("cp1252", "région durée", "Orléans Nîmes Besançon Sète"),
    "Spanish": ("cp1252", "país año", "España Perú México Panamá"),
    "Danish": ("cp1252", "område vægt", "København Århus Næstved Køge"),
}


def files():
    """The page, the text and the column names of each file."""
    for pages, header, labels in LANGUAGES.values():
        for page in pages.split():
            for names in (header.split(), ["site", "y"]):
                rows = [f"{label},{at}.5" for at, label in enumerate(labels.split() * 2)]
                yield page, "\n".join([",".join(names), *rows, ""]), names
            names = ["x", header.split()[1]]
            yield page, ",".join(names) + "\n1,2.5\n2,3.5\n3,5\n", names
